"""Maximum likelihood for mixed models, on arrays.

Each linear predictor is eta = offset + X beta + Z Lambda u, where u is normal with precision Q. For
a grouping, Q is the identity and the *loading* Lambda is a square root of its covariance matrix.
Any other term gives its own Lambda and Q (see `mixed/terms/base.py`).

    problem.py     the data in scaled coordinates, and the layout of the parameters
    solvers/       the matrix H = Q + A'WA, where A = Z Lambda
    likelihoods/   the log-likelihood and its gradient, in general and in fast special cases
    search/        starts, the optimiser, and the search for a second maximum
    fit.py         the choice among those, and estimates.py the result in the data's units
"""

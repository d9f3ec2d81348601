"""Maximum likelihood for mixed models, on arrays.

The model is eta = offset + X beta + sum_g Z_g Lambda_g u_g with u ~ N(0, I). Each Lambda_g, a
grouping's *loading*, is a square root of its covariance matrix.
"""

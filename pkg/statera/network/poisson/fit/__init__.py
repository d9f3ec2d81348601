"""PNAR's quasi-likelihood estimator and its standard errors."""

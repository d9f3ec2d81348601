"""GNAR's least-squares estimator and its standard errors."""

"""Numerical methods that several estimators share. Nothing here knows a model."""

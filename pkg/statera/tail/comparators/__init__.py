"""Estimators without random effects, and their comparison with the mixed model."""

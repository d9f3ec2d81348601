"""Predictions from a fitted mixed model, with their standard errors and intervals."""

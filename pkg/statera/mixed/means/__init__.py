"""Estimated marginal means: their grid, their averages, and contrasts between them."""

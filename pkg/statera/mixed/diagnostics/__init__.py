"""Checks of a fitted mixed model: influence, residuals, omitted slopes and explained variance."""

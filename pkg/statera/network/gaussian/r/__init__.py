"""GNAR in R."""

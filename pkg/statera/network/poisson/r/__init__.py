"""PNAR in R."""

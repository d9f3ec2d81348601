"""Mixed models in R."""

"""Change points in R."""

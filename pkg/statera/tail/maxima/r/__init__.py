"""GEV regression in R."""

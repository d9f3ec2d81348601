"""Combined forecasts in R."""

"""How often the R check fails a fit that is right."""

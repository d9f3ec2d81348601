"""Terms that GNAR and PNAR compute from the series itself."""

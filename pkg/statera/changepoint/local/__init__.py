"""Changes at single sites and in regions."""

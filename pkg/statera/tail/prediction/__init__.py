"""What a fitted tail says: its quantiles, shortfall, probabilities and return levels."""

"""The search for the maximum: starting values, the optimiser, and other local maxima."""

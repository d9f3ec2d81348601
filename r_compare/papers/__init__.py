"""Monte Carlo studies and reproductions of published results."""

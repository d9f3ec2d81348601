"""What comes after a fit: tests, marginal means, prediction errors and checks."""

"""The linear algebra of the random effects: exact factors, and iterative solves."""

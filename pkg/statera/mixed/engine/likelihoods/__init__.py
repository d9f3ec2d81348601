"""The marginal likelihood and its gradient, in each form that the engine can compute it."""

"""Standard errors, tests and extreme quantiles of a tail regression."""

"""Standard errors and tests of a tail regression."""

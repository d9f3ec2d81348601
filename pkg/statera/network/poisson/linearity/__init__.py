"""Tests of the linear PNAR against non-linear alternatives."""

"""Compiled inner loops, built from cython_ext/. They know arrays only."""

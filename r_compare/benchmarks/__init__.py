"""Timings beside peers, each a ratio from one run."""

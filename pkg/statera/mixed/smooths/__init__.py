"""Penalised smooths: their bases, their table of tests, and their plots."""

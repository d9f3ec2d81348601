"""Checks that the data suit a tail model."""

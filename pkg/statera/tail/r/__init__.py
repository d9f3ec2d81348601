"""Tail regression in R."""

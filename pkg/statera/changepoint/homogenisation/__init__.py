"""Removing the breaks of single stations from a network of records."""

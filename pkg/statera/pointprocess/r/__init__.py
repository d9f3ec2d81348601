"""Correlograms in R."""

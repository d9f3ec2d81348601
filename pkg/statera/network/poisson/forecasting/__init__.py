"""Forecasts of a fitted PNAR."""

"""Forecasts of a fitted GNAR."""

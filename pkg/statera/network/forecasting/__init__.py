"""Forecasts and backtests, as far as GNAR and PNAR share them."""

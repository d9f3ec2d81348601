"""Generalised network autoregression (GNAR) and network autocorrelation."""

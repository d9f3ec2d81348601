"""Random terms beyond exchangeable groups. `base.py` says what a term must provide."""

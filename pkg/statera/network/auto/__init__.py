"""One call that chooses among GNAR and PNAR models, and combines them."""

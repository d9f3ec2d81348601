"""Networks, and the ways to build them."""

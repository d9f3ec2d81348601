"""Validation against R, benchmarks and reproductions of the papers."""

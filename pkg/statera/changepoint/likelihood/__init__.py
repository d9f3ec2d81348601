"""The paper's method: a composite likelihood for each segment, and a penalised search."""

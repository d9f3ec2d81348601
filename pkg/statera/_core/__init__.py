"""What every method shares: input checks, errors, results, seeds and the parallel map."""

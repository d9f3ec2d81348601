"""What every method shares: argument checks, errors, results, storage, seeds and parallel work."""

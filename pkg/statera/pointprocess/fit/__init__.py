"""From counts to correlograms, with their tests and intervals."""

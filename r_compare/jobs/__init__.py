"""Public benchmarks of whole jobs, with the tools that each field uses."""

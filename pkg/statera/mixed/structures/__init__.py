"""What `structures=` says about the levels of a factor: a graph, a pedigree or a covariance."""

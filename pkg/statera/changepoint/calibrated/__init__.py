"""The default test for changes of the whole network."""

"""Spatial fields: the Matérn correlation, kriging, maps and variograms."""

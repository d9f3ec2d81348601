"""Regression for block maxima, such as annual floods, at gauged and ungauged sites."""

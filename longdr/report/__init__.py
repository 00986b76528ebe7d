"""Plots, the HTML report and the files that a result saves."""

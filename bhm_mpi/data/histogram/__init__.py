"""Histograms and tables on elementary bins: their axes, their compiled fill and their merge."""

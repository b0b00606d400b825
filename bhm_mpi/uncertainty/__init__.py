"""The errors of a fit. Each is a bundle of splines, its modes, whose squares add up."""

"""The ways from Measurements to a spline. `table` lists them, and each has a folder."""

"""A Fit in words and as JSON."""

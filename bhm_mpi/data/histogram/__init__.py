"""Elementary bins, their compiled fill and their Welford merge."""

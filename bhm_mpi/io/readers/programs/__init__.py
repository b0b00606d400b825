"""The output of particular programs."""

"""The warnings that come with a Fit."""

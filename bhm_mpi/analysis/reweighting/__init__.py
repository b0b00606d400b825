"""Runs at several couplings, used together: each average as a smooth function of the parameter."""

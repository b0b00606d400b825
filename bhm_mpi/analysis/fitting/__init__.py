"""The steps of `bhm.fit`: collect the streams, prepare them, solve, and assemble the Fit."""

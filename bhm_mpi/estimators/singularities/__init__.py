"""Finding the steps, kinks and divergences of a curve, and fitting it with them.

`breaks.py` and `divergences.py` each fit a family of local models to the bins near a suspect place.
`search.py` fits the curve again with those that are clear. `error.py` widens its error until it
covers all members of each family that the data allow.

Biased runs are fitted in ln f. `steep.py` searches their residuals, and only widens the error.
"""

"""How far the bins can be trusted: their variances.

`model` has the `Noise` of the bins, and `rules` chooses it. They rest on these modules:

- `scatter` compares the variance between streams with that of independent samples.
- `slow_noise` finds where along a curve a Markov chain's slow noise lies.
- `variances` gives the variances by which a fit weights the finest bins.
- `whitening` makes a chain's noise white in a stretch of bins, for the search for features.
- `pooling` estimates a bin's variance from its neighbours.
- `heavy_tails` deals with weights of which a few are much larger than the rest.
"""

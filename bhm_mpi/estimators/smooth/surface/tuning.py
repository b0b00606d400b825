"""The tuned numbers of `smooth` and `positive` in several variables.

`python -m benchmarks.tuning` halves and doubles each, and prints what that does.
"""

# The terms
NEGLIGIBLE = 0.01  # a term whose expected variance is below this share of its noise is left out
ROUGHEST = 0.375  # knots are added if terms are kept with over this many waves for each B-spline
KEPT_ROUGH = 0.3  # and by more than this share
PATCH_CHANCE = 0.1  # that noise alone gets a patch, which does little harm
MINOR_RESIDUAL = 0.3  # of the worst: a residual below that may be its echo, and gets no patch

# The penalty
SETTLED = 0.03  # the iteration ends when the fit changes by this share of its variance
GLOBAL_RELAXATION = 10.0  # divides the penalties, if the fit fails all over the domain

# The bias
EXPECTED_BIAS = 0.7  # share of the variance that the spectrum expects to be fit away
SHOWN_BIAS = 0.5  # share of the squared distance to a fit with weaker penalties
WEAKER = 0.05  # their factor

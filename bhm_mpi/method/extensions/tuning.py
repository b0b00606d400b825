"""The tuned numbers of `fewest`. They set its bias in `total`, and never its values.

`python -m benchmarks.tuning` halves and doubles each, and prints what that does.
"""

# The bias is the difference to a fit with every piece halved. Its square is weighted by
# (gain − NOISE_GAIN)·BIAS_SLOPE, at most MOST_BIAS, where gain is the χ² that an added knot saves.
NOISE_GAIN = 0.5
BIAS_SLOPE = 0.5
MOST_BIAS = 1.4
# This share of the variance in the shapes that halving adds counts as bias. It was tuned on slopes.
HIDDEN_BIAS = 0.2

"""The tuned numbers of the second opinion.

`python -m benchmarks.honesty --tuning` measures them on the functions that they were chosen on.
"""

SHARE = 0.6  # of the distance between two fits that their errors do not explain: a bias

# A fit with a kink, a step or a power at an end. All but the last are in χ².
LIKELY = 4.0  # its lead over a polynomial with as many parameters, from which it is an opinion
CLEAR = 20.0  # the lead from which a step or a divergence is warned of
SLACK = 10.0  # by which it may fit worse than the spline, and still be an opinion
CLEAR_KINK = 15.0  # by which a kink must fit better than the spline, to be warned of
SHARP_KINK = 500.0  # or the lead that it must have
CLEAR_STEP = 7.0  # σ of a step, beside the parabola on which it sits

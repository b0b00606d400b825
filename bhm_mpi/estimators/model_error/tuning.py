"""The tuned numbers of the model error.

`python -m benchmarks.honesty --tuning` measures them on the functions that they were chosen on.
"""

SHARE = 0.6  # of the distance between two fits that their errors do not explain: a bias
NARROW_PIECE = 0.01  # of the domain: a peak on narrower pieces gets the error of any other fit

# A fit with a kink, a step or a power at an end. All but the last are in χ².
LIKELY = 4.0  # its lead over a polynomial with as many parameters, from which it counts
CLEAR = 20.0  # the lead from which a step or a divergence along a line is reported
SLACK = 10.0  # by which it may fit worse than the spline, and still count
CLEAR_KINK = 15.0  # by which a kink must fit better than the spline, to be reported
SHARP_KINK = 500.0  # or the lead that it must have
CLEAR_STEP = 7.0  # σ of a step, beside the parabola on which it sits

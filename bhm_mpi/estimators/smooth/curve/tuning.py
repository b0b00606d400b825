"""The tuned numbers of `smooth` and `positive` in one variable.

`python -m benchmarks.tuning` halves and doubles each, and prints what that does.
"""

# The knots
LEAST_PIECES = 24  # in the domain, if the bins allow
FEWER_SAMPLES = 8  # times less than min_count, for a pilot fit that the usable bins cannot give

# The penalty
PENALTIES = 16  # how many are tried
LAMBDA_FACTOR = 0.7  # on the λ of restricted maximum likelihood, which flattens peaks
NOISE_FACTOR = 1.4  # on the noise in Cp, since λ and the penalty are chosen from the same data
BIAS_FACTOR = 1.4  # on the variance that shrinking takes away, which is the expected bias
CP_SCALE = 3.5  # a penalty has the weight exp(−Cp/CP_SCALE) in the average
NOISE_POOLING = 0.15  # width in ln(roughness), over which the streams' noise is averaged

# A feature is as narrow as the bins if the fit's fourth difference exceeds this share of the noise
WAVE = 0.5

# After a failed test
LOCAL_RELAXATION = 30.0  # divides the root of the penalty around a large residual
GLOBAL_RELAXATION = 10.0  # divides λ, if no one place is to blame

# Fisher scoring, for ln f
LONGEST_STEP = 2.0  # where there are no samples, a longer one would be taken for data by the next
LEAST_EXPECTED = 0.01  # samples that a piece is taken to expect, for the size of a step

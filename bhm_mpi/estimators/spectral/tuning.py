"""The tuned numbers of `spectral`.

`python -m benchmarks.green --tuning` measures them on the spectra that they were chosen on.
"""

BLUR = 0.4  # width in asinh(βω), over which the data's own spectrum is smeared
FLOOR = 0.01  # of that spectrum's largest weight, which every frequency may have
SIZE_FACTOR = 1.0  # on the likeliest prior variance
RELAXATION = 30.0  # on that variance, if the fit fails its tests
OCCAM = 4.0  # added to −2 ln evidence of a prior that has seen the data
LARGEST = 30.0  # times the function's size: weights that cancel by more could mimic any function
SURPRISE = 6.0  # σ by which a mode may exceed the prior, before the fit is not accepted
CONTRADICTED = 5.0  # σ by which a moment may miss what the data give

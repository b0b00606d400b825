"""The estimator for sums of real exponentials, such as Green's functions in imaginary time."""

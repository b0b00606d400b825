"""A second look at a fit, for what its own estimator cannot represent and so cannot judge."""

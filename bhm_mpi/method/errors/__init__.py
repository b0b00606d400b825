"""The paper's three errors of a spline (section III F): `covariance`, `bootstrap`, `evolution`.

The last two refit the spline on fixed knots many times. `design` and `refit` make that fast.

Every error is kept as *error modes*: splines whose squares add up to the variance at each x.
"""

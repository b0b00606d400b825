"""The paper's estimator: the spline with the fewest knots that passes."""

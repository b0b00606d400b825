"""The penalised spline in one variable."""

"""The penalised spline in two to four variables, on a tensor product of B-splines."""

"""The error methods. Each gives splines, the error modes, whose squares add up to the variance."""

"""The paper's three errors of a spline (section III F)."""

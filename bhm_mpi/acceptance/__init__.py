"""The tests that a spline must pass: χ² on every level, the local test, and the test for zero."""

"""The bin hierarchy, the least squares and the knot search: plain functions of arrays."""

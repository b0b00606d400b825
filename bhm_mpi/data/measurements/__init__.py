"""Every input becomes `Measurements` before it is fitted: integrals on a hierarchy of bins."""

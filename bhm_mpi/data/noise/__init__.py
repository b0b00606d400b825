"""How far the bins can be trusted: their variances, and the scatter between streams."""

"""The guide: a bias that a run learns from its own counts, so that they become flat."""

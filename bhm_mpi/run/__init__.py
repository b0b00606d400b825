"""Where streams come from: samplers, the runner that drives them, and scans of many runs."""

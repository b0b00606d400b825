"""What a fit gives: the Fit, and numbers with errors."""

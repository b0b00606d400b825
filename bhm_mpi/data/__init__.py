"""From samples to the integrals over bins, and their errors."""

"""The outcomes of all observables, in words and as JSON."""

"""The pipeline of a curve. `fit.py` is its entry, and `distributed.py` shows its stages."""

"""Speed and scale, each figure beside its yardstick: python -m benchmarks.speed [PART...]."""

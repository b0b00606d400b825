"""The sampler protocol, the loading of a user's own, and the built-in samplers."""

"""A whole study: running its points, and what comes of them. Each point is an ordinary run."""

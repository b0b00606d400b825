"""Raw samples: cutting off their burn-in, choosing their bins, and making streams of them."""

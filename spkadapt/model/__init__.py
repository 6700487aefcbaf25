"""The acoustic model: Gaussian pool, weights, transitions, tree, scoring and statistics."""

"""Errors, array types, kernels and threads: what every other package needs."""

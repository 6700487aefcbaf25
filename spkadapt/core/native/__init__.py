"""Kernels: their compiler, its cache, and vectors."""

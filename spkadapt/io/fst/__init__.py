"""Weighted finite-state transducers (WFSTs) and lattices."""

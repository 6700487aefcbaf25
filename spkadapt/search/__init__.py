"""Alignment, decoding, lattices and confidence."""

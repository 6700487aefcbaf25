"""Forced alignment, WFST decoding, lattices, lattice rescoring and confidences."""

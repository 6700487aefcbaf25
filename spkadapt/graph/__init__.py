"""Weighted finite-state transducers (WFSTs) of the lexicon, n-gram model, phone context and HMMs."""

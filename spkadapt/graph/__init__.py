"""Lexicon, n-gram, context and HMM transducers."""

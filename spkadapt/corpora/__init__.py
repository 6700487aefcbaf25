"""Corpus preparation: one module for each corpus."""

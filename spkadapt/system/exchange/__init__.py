"""Kaldi's and the Montreal Forced Aligner's models, in and out."""

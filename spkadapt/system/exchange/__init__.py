"""Importing models from Kaldi and the Montreal Forced Aligner, and exporting them to Kaldi."""

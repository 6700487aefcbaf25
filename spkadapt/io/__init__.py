"""Kaldi's tables and objects, audio, text files, data directories and our own file format."""

"""Decoding or aligning one segment, also with a phrase list or another language model."""

"""Noise compensation on the model's side."""

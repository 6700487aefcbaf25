"""Forced alignment of texts of any length."""

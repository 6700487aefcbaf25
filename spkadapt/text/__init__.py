"""Text normalisation: typed text and numbers."""

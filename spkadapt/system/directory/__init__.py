"""The system directory, its settings, and packed systems."""

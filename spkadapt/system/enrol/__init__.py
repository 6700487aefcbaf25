"""Speaker adaptation: profiles from speech, at once or incrementally."""

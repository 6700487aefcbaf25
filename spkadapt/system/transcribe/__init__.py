"""Speech recognition of files and of streaming audio."""

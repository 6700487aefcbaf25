"""Audio in files, in memory and in live streams."""

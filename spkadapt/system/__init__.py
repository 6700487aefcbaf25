"""A whole recogniser: its directory, speaker adaptation, transcription and forced alignment."""

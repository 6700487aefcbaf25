"""Data directories, plain folders of audio, and transcripts."""

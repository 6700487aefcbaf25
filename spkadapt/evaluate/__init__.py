"""Error rates, significance and time-marked transcripts."""

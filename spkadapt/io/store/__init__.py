"""spkadapt's own versioned container, and its migrations."""

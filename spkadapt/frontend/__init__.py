"""Feature extraction, voice activity detection and segmentation, and noise processing of the spectrum."""

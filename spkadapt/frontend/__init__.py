"""From audio to features, with noise processing between the power spectrum and the mel bank."""

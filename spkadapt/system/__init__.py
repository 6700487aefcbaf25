"""A trained system's directory, enrolment and transcription."""

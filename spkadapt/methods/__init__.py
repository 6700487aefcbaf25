"""Every speaker and noise method, each with its settings, trainer and stored classes; and their registry."""

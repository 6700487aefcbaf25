"""Training schedules, as passes over shards of speakers."""

"""Training schedules that name no method, as passes over shards of speakers."""

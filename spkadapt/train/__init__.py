"""Acoustic model training: schedules that name no method, as passes over shards of speakers."""

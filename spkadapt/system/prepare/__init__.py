"""From audio or stored features to normalised segments: the one way in for every job."""

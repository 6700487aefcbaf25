"""Speaker adaptation: one module for each method."""

"""Only the import path that the manual of 0.1 gave for the Tucker decomposition."""

"""The import path that the manual of release 0.1 gave for the Tucker decomposition, and nothing else."""

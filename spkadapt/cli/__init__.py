"""The commands: one module for each family, loaded on demand."""

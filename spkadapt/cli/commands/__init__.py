"""One module for each family of commands. Only the one that runs is imported."""

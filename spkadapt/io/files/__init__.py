"""Reading and writing files, pipes and directories, without ever losing a user's."""

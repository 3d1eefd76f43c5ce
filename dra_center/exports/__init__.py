"""Finished runs as their result tables give them, and the files that programs read."""

"""Find a data set, and read it as people save it."""

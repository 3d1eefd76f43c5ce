"""From a file to the rows of one run, in chunks."""

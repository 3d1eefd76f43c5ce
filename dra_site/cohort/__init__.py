"""From a data set's columns to the rows of one run: derived, selected, weighed and counted."""

"""Functions from a finished analysis to its tables."""

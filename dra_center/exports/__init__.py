"""The files to hand on, made from the result tables alone."""

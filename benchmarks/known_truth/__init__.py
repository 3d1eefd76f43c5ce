"""The parts of validity.py. They know dra only through `rehearse` and its documented tables."""

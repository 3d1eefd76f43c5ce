"""Signatures, sealing and masks. Nothing here reads a file, a clock or a source of randomness."""

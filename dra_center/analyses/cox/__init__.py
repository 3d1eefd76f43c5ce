"""The center's half of the Cox model."""

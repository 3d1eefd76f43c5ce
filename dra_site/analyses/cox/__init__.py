"""The site's half of the Cox model."""

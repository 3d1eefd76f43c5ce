"""Messages, and the folders through which they travel."""

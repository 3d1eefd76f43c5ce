"""What a site and the center share: the request, the messages and the row-free mathematics."""

__version__ = "0.4.0"

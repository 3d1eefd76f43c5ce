"""What the analyses find and the tables show: the pooled rows, estimates and a part's result."""

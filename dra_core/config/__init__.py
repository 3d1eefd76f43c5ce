"""Config files: reading YAML, and the rules that every block of keys follows."""

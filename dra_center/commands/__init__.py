"""The `dra-center` command."""

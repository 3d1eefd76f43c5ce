"""The `dra-site` command."""

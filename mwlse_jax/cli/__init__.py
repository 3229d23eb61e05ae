"""The `mwlse` command."""

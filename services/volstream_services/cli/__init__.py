"""The `volstream` command."""

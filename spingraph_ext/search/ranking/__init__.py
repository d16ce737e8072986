"""The order of the list."""

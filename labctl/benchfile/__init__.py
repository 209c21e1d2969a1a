"""Reads and validates the bench file, which is TOML with units in strings."""

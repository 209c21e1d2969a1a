"""The bench file: TOML with units in strings."""

"""Readers for the files that labs have."""

from labctl.analysis.readers.patterns import read_pattern

__all__ = ["read_pattern"]

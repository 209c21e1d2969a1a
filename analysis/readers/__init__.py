"""Reads pattern tables and oscilloscope exports from text files and workbooks."""

from labctl.analysis.readers.patterns import read_pattern

__all__ = ["read_pattern"]

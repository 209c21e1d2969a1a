"""Fits of measured patterns to the theory."""

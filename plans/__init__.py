"""Bluesky plans, written against roles."""

"""One HTML page about runs, which needs no other file and no network."""

from labctl.reporting.page import report

__all__ = ["report"]

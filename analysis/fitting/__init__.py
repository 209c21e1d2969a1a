"""Fits of measured patterns to the theory. docs/fitting.md explains the method and the verdicts."""

from labctl.analysis.fitting.pattern_fit import fit_pattern
from labctl.analysis.fitting.result import FitResult

__all__ = ["FitResult", "fit_pattern"]

"""Turns optima into reported estimates, a verdict and warnings."""

"""Maximises a function of one variable that may have several peaks and excluded ranges."""

import functools
from collections.abc import Callable

import numpy as np

_FIRST_SAMPLES, _ZOOM_SAMPLES = 33, 5
_RESOLUTION = 1e-4


def best_between(score: Callable[[float], float], low: float, high: float, *, whole: bool = False) -> float:
    """Scans a range above 0 on a log scale, then closes in on the highest sample. The ends count too."""
    cached, samples = functools.cache(score), _FIRST_SAMPLES
    while True:
        values = np.geomspace(low, high, samples)
        if whole:
            values = np.arange(low, high + 1) if high - low < 2 * samples else np.unique(np.rint(values))
        best = int(np.argmax([cached(float(f"{value:.12g}")) for value in values]))
        if (len(values) == high - low + 1) if whole else (high <= low * (1 + _RESOLUTION)):
            return float(f"{values[best]:.12g}")
        low, high, samples = values[max(best - 1, 0)], values[min(best + 1, len(values) - 1)], _ZOOM_SAMPLES

"""Maximises a function of one variable that may have several peaks and excluded ranges."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from labctl.analysis.theory.arrays import Floats

_MOST_SAMPLES, _ZOOM_SAMPLES = 33, 5


class Effort(NamedTuple):
    widest_step: float = 1.0  # the ratio between first samples that is fine enough; 1 takes the most
    resolution: float = 1e-4
    hopeless: float = math.inf  # the scan ends after two scores in a row this far below the best
    reach: float = math.inf  # the ratio by which an improvement may move a value
    worthwhile: float = 0.01  # the least gain in the score that earns a further round of improvements

    def near(self, value: float, low: float, high: float) -> tuple[float, float]:
        """The part of a range that an improvement of `value` searches."""
        value = min(max(value, low), high)
        return max(low, value / self.reach), min(high, value * self.reach)


THOROUGH = Effort()


def best_between(
    score: Callable[[float], float],
    low: float,
    high: float,
    effort: Effort = THOROUGH,
    *,
    whole: bool = False,
) -> float:
    """Scans a range above 0 on a log scale, then closes in on the highest sample. The ends count too."""
    cached, samples = functools.cache(score), _MOST_SAMPLES
    if effort.widest_step > 1:
        samples = min(samples, max(_ZOOM_SAMPLES, 1 + math.ceil(math.log(high / low, effort.widest_step))))
    while True:
        values = np.geomspace(low, high, samples)
        if whole:
            values = np.arange(low, high + 1) if high - low < 2 * samples else np.unique(np.rint(values))
        best = _scan(cached, values, effort.hopeless)
        if (len(values) == high - low + 1) if whole else (high <= low * (1 + effort.resolution)):
            return float(f"{values[best]:.12g}")
        low, high, samples = values[max(best - 1, 0)], values[min(best + 1, len(values) - 1)], _ZOOM_SAMPLES


def _scan(score: Callable[[float], float], values: Floats, hopeless: float) -> int:
    scores: list[float] = []
    for value in values:
        scores.append(score(float(f"{value:.12g}")))
        if all(-math.inf < last < max(scores) - hopeless for last in scores[-2:]):
            break
    return int(np.argmax(scores))

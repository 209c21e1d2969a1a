"""Chooses an adaptive sweep's angles, in degrees: evenly at first, then to shrink the fit's errors most."""

import heapq
import math
from collections.abc import Sequence

import numpy as np

from labctl.analysis.fitting.result import FitResult
from labctl.analysis.theory.arrays import Floats

ANGLE = "signal_angle_deg"
# What a share of each parameter's variance is worth.
_WORTH = {ANGLE: 1.0, "length_m": 0.25, "pitch_m": 0.25}
_LEAST_COSINE = 0.3  # the pattern is even in sine, but its ends must not go unwatched
_CANDIDATES_IN_LOBE = 24
_MOST_CANDIDATES = 4000
_RIDGE = 1e-10


class Arc:
    """The angles from `low` to `high`, with distances in sine, in which all lobes are equally wide."""

    def __init__(self, low: float, high: float) -> None:
        self._angles = np.linspace(low, high, 1001)
        middles = np.radians(self._angles[1:] + self._angles[:-1]) / 2
        steps = np.maximum(np.abs(np.cos(middles)), _LEAST_COSINE) * np.radians(np.diff(self._angles))
        self._places = np.append(0.0, np.cumsum(steps))
        self.length = float(self._places[-1])

    def even(self, count: int) -> list[float]:
        return self._angles_at(np.linspace(0, self.length, count))

    def in_gaps(self, measured: Sequence[float], count: int) -> list[float]:
        """The angles that leave the widest gap between `measured` ones as narrow as can be."""
        ends = np.unique([0.0, self.length, *np.interp(measured, self._angles, self._places)])
        widths, parts = np.diff(ends), np.ones(ends.size - 1, int)
        widest = sorted((-width, gap) for gap, width in enumerate(widths.tolist()))
        for _ in range(count):
            gap = widest[0][1]
            parts[gap] += 1
            heapq.heapreplace(widest, (-widths[gap] / parts[gap], gap))
        inner = [np.linspace(ends[gap], ends[gap + 1], part + 1)[1:-1] for gap, part in enumerate(parts)]
        return self._angles_at(np.concatenate(inner))

    def _angles_at(self, places: Floats) -> list[float]:
        return list(np.interp(places, self._places, self._angles).tolist())


def most_telling(
    fit: FitResult, arc: Arc, lobe: float, count: int, *, travel: float, enough: float = 0.0
) -> list[float]:
    """Up to `count` angles, each of which shrinks the fit's error bars most for the time that it takes.

    `lobe` is the sine from the peak to its first null. `travel` is what a degree of the way costs, in
    points. The list ends early once the signal angle's sigma is expected to fall to the share `enough`.
    """
    readings = fit.readings()
    angles = np.array(arc.even(min(math.ceil(_CANDIDATES_IN_LOBE * arc.length / lobe) + 2, _MOST_CANDIDATES)))
    noise, floor = float(np.median(readings.sigma)), float(np.median(readings.floor))

    def sensitivity(at: Floats) -> Floats:
        # Near a null, a magnitude tells less than its slope promises.
        amplitude = fit.predict(at)
        return np.asarray(fit.derivatives(at) * (amplitude / np.hypot(amplitude, floor) / noise)[:, None])

    known = sensitivity(readings.angle_deg[~readings.outlier])
    scale = np.linalg.norm(known, axis=0) + 1e-300
    known, offered = known / scale, sensitivity(angles) / scale
    covariance = np.linalg.inv(known.T @ known + _RIDGE * np.eye(scale.size))
    worth = np.array(
        [_WORTH.get(name, 0.0) * (fit.parameters[name].value is not None) for name in fit.free], float
    )
    angle = fit.free.index(ANGLE)
    wanted = enough**2 * covariance[angle, angle]

    chosen: list[float] = []
    visits = np.zeros(angles.size)
    while len(chosen) < count and covariance[angle, angle] > wanted:
        pull = offered @ covariance
        spread = 1 + np.sum(pull * offered, axis=1)
        gain = pull**2 @ (worth / np.diag(covariance)) / spread
        detour = np.maximum(min(chosen) - angles, angles - max(chosen)).clip(0) if chosen else 0.0
        # The horn goes out and back, once for all the points that are still to come.
        cost = 1 + 2 * travel * detour / math.sqrt(count - len(chosen))
        # A neighbour teaches nearly as much as a repeat, and also tests the shape.
        best = int(np.argmax(gain / cost / (1 + visits / 4)))
        visits[best] += 1
        chosen.append(float(angles[best]))
        covariance = covariance - np.outer(pull[best], pull[best]) / spread[best]
    return chosen

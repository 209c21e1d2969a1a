"""Finds and measures the peaks of a spectrum without assuming a line shape."""

import math
from dataclasses import dataclass

import numpy as np

from labctl.analysis.theory.arrays import Floats

CLEAR_SIGMAS = 10
_TOP_SHARE = 0.4  # of a peak's height: the points above it fix the position
_FEWEST_POINTS = 4


@dataclass(frozen=True)
class Peak:
    position: float
    sigma: float
    height: float  # above the baseline
    width: float  # at half of that
    steepness: float  # of its flanks there


def prominences(values: Floats) -> Floats:
    """How far each point stands above the deeper ground that parts it from any higher one, or from an end."""
    result = np.zeros(len(values))
    for index in range(1, len(values) - 1):
        sides = (values[index - 1 :: -1], values[index + 1 :])
        lower = [side[: int(np.argmax(np.append(side, math.inf) > values[index]))] for side in sides]
        if all(part.size for part in lower):
            result[index] = values[index] - max(part.min() for part in lower)
    return result


def tops(heights: Floats, least: float) -> list[int]:
    """The peaks that stand out by `least`, and by 40 % of their own height."""
    return np.flatnonzero(prominences(heights) > np.maximum(least, 0.4 * heights)).tolist()


def crossings(x: Floats, heights: Floats, top: int, level: float) -> list[tuple[float, float]]:
    """Where each flank of a peak passes `level`, with its slope there. One that never does is left out."""
    found = []
    for step in (-1, 1):
        inner = top
        while 0 <= inner + step < len(x) and heights[inner + step] > level:
            inner += step
        if 0 <= (outer := inner + step) < len(x) and heights[inner] > level:
            slope = (heights[outer] - heights[inner]) / (x[outer] - x[inner])
            found.append((float(x[inner] + (level - heights[inner]) / slope), abs(float(slope))))
    return found


def outline(x: Floats, heights: Floats, top: int) -> Peak:
    """A peak from its highest point and its flanks, however few points it has."""
    return _with_flanks(x, heights, top, float(x[top]), math.inf, float(heights[top]))


def measure(x: Floats, heights: Floats, top: int, noise: float) -> Peak:
    """A peak from a fit to its upper part. Its sigma is infinite where too few points lie there."""
    first = last = top
    while first > 0 and heights[first - 1] > _TOP_SHARE * heights[top]:
        first -= 1
    while last < len(x) - 1 and heights[last + 1] > _TOP_SHARE * heights[top]:
        last += 1
    if last - first + 1 < _FEWEST_POINTS:
        return outline(x, heights, top)
    span = x[last] - x[first]
    unit, shares = (x[first : last + 1] - x[top]) / span, heights[first : last + 1] / heights[top]
    # This power makes a parabola of a shape halfway between Lorentz's and Gauss's.
    weights = 2 * shares**1.5
    design = np.vander(unit, 3) * weights[:, None]
    target = shares**-0.5 * weights
    curve, slope, level = coefficients = np.linalg.lstsq(design, target)[0]
    if curve <= 0 or not unit[0] < (middle := -slope / (2 * curve)) < unit[-1]:
        return outline(x, heights, top)
    # What the shape misses counts as noise.
    variance = max(
        ((design @ coefficients - target) ** 2).sum() / (len(unit) - 3), (noise / heights[top]) ** 2
    )
    gradient = np.array([-middle / curve, -0.5 / curve, 0])
    sigma = math.sqrt(variance * gradient @ np.linalg.inv(design.T @ design) @ gradient)
    height = heights[top] / (level + slope * middle / 2) ** 2
    return _with_flanks(x, heights, top, float(x[top] + middle * span), float(sigma * span), float(height))


def _with_flanks(x: Floats, heights: Floats, top: int, position: float, sigma: float, height: float) -> Peak:
    flanks = crossings(x, heights, top, height / 2)
    if not flanks:
        return Peak(position, math.inf, height, float(np.ptp(x)), 0.0)
    width = 2 * float(np.mean([abs(place - position) for place, _ in flanks]))
    if math.isinf(sigma) and len(flanks) == 2:
        position = (flanks[0][0] + flanks[1][0]) / 2
    return Peak(position, sigma, height, width, float(np.mean([slope for _, slope in flanks])))

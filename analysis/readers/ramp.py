"""Finds a laser's ramp among a scope's channels, and one slope of it."""

import itertools

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
_BLOCKS = 200
_STRAIGHT = 0.02  # rms departure from a line, over the slope's height


def one_slope(ramp: Floats) -> slice | None:
    """The longest stretch on which the channel runs straight from end to end; None if it is no ramp."""
    size = max(ramp.size // _BLOCKS, 1)
    coarse = ramp[: ramp.size // size * size].reshape(-1, size).mean(axis=1)
    if coarse.size < 10 or not (height := float(np.ptp(coarse))):
        return None
    slopes = [
        (first, last)
        for first, last in itertools.pairwise(_turns(coarse, 0.1 * height))
        if last - first >= 10 and _is_slope(coarse[first : last + 1], height)
    ]
    if not slopes:
        return None
    first, last = max(slopes, key=lambda ends: ends[1] - ends[0])
    # The blocks at a turn hold some of the other slope.
    return slice((first + (first > 0)) * size, (last + (last == coarse.size - 1)) * size)


def _turns(values: Floats, least: float) -> list[int]:
    """The tops and the bottoms, between which the values move by `least` or more."""
    turns, direction, top, bottom = [], 0, 0, 0
    for index, value in enumerate(values):
        top, bottom = (index if value > values[top] else top), (index if value < values[bottom] else bottom)
        if direction <= 0 and value > values[bottom] + least:
            turns.append(bottom)
            direction, top = 1, index
        elif direction >= 0 and value < values[top] - least:
            turns.append(top)
            direction, bottom = -1, index
    return [*turns, top if direction > 0 else bottom]


def _is_slope(part: Floats, height: float) -> bool:
    bend = np.std(part - straightened(part))
    return bool(np.ptp(part) > 0.7 * height and bend < _STRAIGHT * np.ptp(part))


def straightened(ramp: Floats) -> Floats:
    """The ramp without the noise and the steps of the scope's channel."""
    times = np.arange(ramp.size)
    return np.asarray(np.polynomial.Polynomial.fit(times, ramp, 1)(times))

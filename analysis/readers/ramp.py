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
    turns, direction, extreme = [0], 0, 0
    for index, value in enumerate(coarse):
        change = value - coarse[extreme]
        if direction * change > 0:
            extreme = index
        elif abs(change) > 0.1 * height:
            if direction:
                turns.append(extreme)
            direction, extreme = (1 if change > 0 else -1), index
    turns.append(extreme)
    first, last = max(
        itertools.pairwise(turns),
        key=lambda ends: (np.ptp(coarse[list(ends)]) > 0.9 * height, ends[1] - ends[0]),
    )
    part = coarse[first : last + 1]
    places = np.arange(part.size)
    if part.size < 10 or np.std(part - np.polyval(np.polyfit(places, part, 1), places)) > _STRAIGHT * np.ptp(
        part
    ):
        return None
    if np.ptp(part) < 0.5 * height:
        return None
    # The blocks at a turn hold some of the other slope.
    return slice((first + (first > 0)) * size, (last + (last == coarse.size - 1)) * size)


def straightened(times: Floats, ramp: Floats) -> Floats:
    """The ramp without the noise and the steps of the scope's channel."""
    return np.asarray(np.polynomial.Polynomial.fit(times, ramp, 1)(times))

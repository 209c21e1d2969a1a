"""Averages the neighbouring readings of a very long pattern, since the fit needs kilobytes for each."""

import math
from dataclasses import replace

import numpy as np

from labctl.analysis.fitting.model.readings import Indices, usable_rows
from labctl.analysis.pattern import Pattern
from labctl.analysis.theory.arrays import Floats

MOST_READINGS = 20_000  # that are fitted one by one
_GROUPS = 5000
_MOST_LEFT_OVER = 0.02


def merged(pattern: Pattern, widest_deg: float = math.inf) -> tuple[Pattern, float]:
    """The pattern in equal groups no wider than `widest_deg`, and the width of the widest."""
    if np.size(pattern.value) <= MOST_READINGS or (rows := usable_rows(pattern)).size <= MOST_READINGS:
        return pattern, 0.0
    angles = pattern.angle_deg[rows]
    widest_deg = min(widest_deg, 4 * float(np.ptp(angles)) / _GROUPS)
    size = math.ceil(rows.size / _GROUPS)
    while (groups := _groups(angles, size, widest_deg)).size < (1 - _MOST_LEFT_OVER) * rows.size:
        size = min(size - 1, round(0.9 * size))
    if size == 1:
        return pattern, 0.0
    width, members = float(np.ptp(angles[groups], axis=1).max()), rows[groups]
    members = members[np.argsort(members.mean(axis=1), kind="stable")]  # the order in time shows wander
    value, captures = _mean(pattern, pattern.value[members])
    left = len(pattern.value) - members.size
    note = f"Averaged the {members.size:,} readings in groups of {size} at neighbouring angles" + (
        f", and left out {left:,} that were flagged, missing or left over." if left else "."
    )
    shorter = replace(
        pattern,
        angle_deg=pattern.angle_deg[members].mean(axis=1),
        value=value,
        sigma=None if pattern.sigma is None else np.linalg.norm(pattern.sigma[members], axis=1) / size,
        averages=captures,
        flagged=None,
        assumptions=(*pattern.assumptions, note),
    )
    return shorter, width


def _groups(angles: Floats, size: int, widest: float) -> Indices:
    """Places in the sorted angles, a group in each row. No group reaches across a gap."""
    starts = np.flatnonzero(np.diff(angles, prepend=-math.inf) > widest / 2)
    place = np.arange(angles.size)
    within = place - np.repeat(starts, np.diff(starts, append=angles.size))
    ends = place[within % size == size - 1]
    ends = ends[angles[ends] - angles[ends - size + 1] <= widest]
    return np.asarray(ends[:, None] + np.arange(1 - size, 1))


def _mean(pattern: Pattern, values: Floats) -> tuple[Floats, int | None]:
    """On the scale where the noise adds, as `law_for` takes it; and the captures behind each mean."""
    signed = pattern.quantity != "db" and bool((values < 0).any())
    if signed or (pattern.quantity != "amplitude" and pattern.sigma is not None):
        return values.mean(axis=1), None
    captures = (pattern.averages or 1) * values.shape[1]
    if pattern.quantity == "power":
        return values.mean(axis=1), captures
    top = values.max(axis=1, keepdims=True)  # against overflow
    if pattern.quantity == "db":
        return top[:, 0] + 10 * np.log10((10 ** ((values - top) / 10)).mean(axis=1)), captures
    return top[:, 0] * np.sqrt(((values / np.where(top > 0, top, 1)) ** 2).mean(axis=1)), captures

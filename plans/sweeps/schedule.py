"""The angles of a step sweep, in the order in which they are measured."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labctl.analysis.errors import InputError, suggest
from labctl.plans.sweeps.preparation import MOST_POINTS, check_arc

SPACINGS = ("angle", "sine")


@dataclass(frozen=True)
class Schedule:
    """One entry for each point. A run stores it, so that `resume` need not work it out again."""

    angles: list[float]
    directions: list[int]  # 1 where the horn arrives moving upward, else -1
    signal_angles: list[float]  # empty unless the signal horn moves


def schedule(
    start: float,
    stop: float,
    points: int,
    *,
    repeats: int = 1,
    two_way: bool = False,
    spacing: str = "angle",
    signal_angles: Sequence[float] = (),
) -> Schedule:
    check_arc(start, stop, points)
    points, repeats = int(points), operator.index(repeats)
    passes = repeats * (1 + two_way) * max(len(signal_angles), 1)
    if repeats < 1 or passes * points > MOST_POINTS:
        raise InputError(
            f"repeats: {repeats} is out of range. Give 1 or more, for {MOST_POINTS} points at most."
        )
    angles, direction = _spaced(start, stop, points, spacing), 1 if stop > start else -1
    directions = [direction] * points
    if two_way:
        angles, directions = angles + angles[::-1], directions + [-direction] * points
    rows = max(len(signal_angles), 1)
    return Schedule(
        angles * rows * repeats,
        directions * rows * repeats,
        [float(angle) for angle in signal_angles for _ in angles] * repeats,
    )


def _spaced(start: float, stop: float, points: int, spacing: str) -> list[float]:
    if spacing not in SPACINGS:
        raise InputError(f"spacing: there is no {spacing!r}. {suggest(spacing, SPACINGS)}")
    if spacing == "angle":
        return list(np.linspace(start, stop, points).tolist())
    if max(abs(start), abs(stop)) > 90:
        raise InputError(
            "spacing: the sine turns back past 90 deg. Stay within -90 to 90, or space by angle."
        )
    first, last = np.sin(np.radians([start, stop]))
    inner = np.degrees(np.arcsin(np.linspace(first, last, points)))[1:-1]
    return [float(start), *inner.tolist(), float(stop)]  # rounding must not carry an end past a limit

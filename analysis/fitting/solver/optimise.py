"""Levenberg-Marquardt on the likelihood, for many starts at once.

A small fit costs mostly numpy's time per call, so a stack of starts costs little more than one. No library
optimiser takes a stack.
"""

import math

import numpy as np

from labctl.analysis.fitting.model.problem import Problem, Solution
from labctl.analysis.fitting.model.readings import Mask
from labctl.analysis.theory.arrays import Floats

_OUT_OF_THE_RACE = 25.0  # in log likelihood behind the best start


def minimise(
    problem: Problem, starts: Floats, free: Mask, *, steps: int, tolerance: float, race: bool = False
) -> tuple[Floats, Floats]:
    """The optimum and the cost that each start leads to. `free` may differ from row to row.

    In a race, a start is dropped once it cannot catch up with the best.
    """
    layout = problem.layout
    x = layout.clip(starts)
    free = np.broadcast_to(free, x.shape)
    columns = np.flatnonzero(free.any(axis=0))
    held, lower, upper = ~free[:, columns], layout.lower[columns], layout.upper[columns]
    cost, gradient, information = problem.expand(x, columns)
    damping = np.full(len(x), 1e-4)
    rows = np.flatnonzero(np.isfinite(cost))
    for count in range(steps if columns.size else 0):
        here, slope, curvature = x[rows][:, columns], gradient[rows], information[rows]
        blocked = held[rows] | np.where(slope > 0, here <= lower, here >= upper)
        reach = layout.reach[columns] + layout.growth[columns] * np.abs(here)
        step = _step(slope, curvature, blocked, damping[rows], reach, (lower - here, upper - here))
        promise = -(step * (slope + (curvature @ step[..., None])[..., 0] / 2)).sum(axis=1)
        going = np.abs(promise) > tolerance
        if race and count >= 3:
            going &= cost[rows] - 20 * np.abs(promise) < cost.min() + _OUT_OF_THE_RACE
        rows = rows[going]
        if not rows.size:
            break
        trial = x[rows]
        trial[:, columns] = np.minimum(np.maximum((here + step)[going], lower), upper)
        new = problem.expand(trial, columns)
        gain = cost[rows] - new.cost
        better = gain > 0
        trusted = gain > 0.3 * np.abs(promise[going])
        damping[rows] = np.where(trusted, damping[rows] / 8, np.maximum(damping[rows] * 6, 0.02))
        moved = rows[better]
        x[moved], cost[moved] = trial[better], new.cost[better]
        gradient[moved], information[moved] = new.gradient[better], new.information[better]
    return x, cost


def best_of(
    problem: Problem, starts: Floats, free: Mask, *, steps: int = 40, tolerance: float = 1e-3
) -> Solution:
    """The best optimum that the starts lead to, and the distinct ones that come near it."""
    x, cost = minimise(problem, np.atleast_2d(starts), free, steps=steps, tolerance=tolerance, race=True)
    layout = problem.layout
    score = cost + [search_price(problem, row) for row in x]
    order = np.argsort(score)
    kept = [order[0]]
    for row in order[1:]:
        if score[row] > score[order[0]] + _OUT_OF_THE_RACE:
            break
        if not any(
            _alike(problem, x[row], x[other], free & layout.mask("angle", "length", "pitch"))
            for other in kept
        ):
            kept.append(row)
    others = tuple((x[row], float(cost[row])) for row in kept[1:])
    return Solution(problem, x[kept[0]], free, float(cost[kept[0]]), others)


def search_price(problem: Problem, x: Floats) -> float:
    """What an optimum must gain, in log likelihood, to rank with a plainer one.

    A larger aperture has more patterns to offer, so one of them fits noise better. And a sweep is more
    likely to hold the beam than only a sidelobe.
    """
    layout, (low, high) = problem.layout, problem.readings.sine_range
    outside = not low <= x[layout.index("angle")] <= high
    return (2 if layout.segments == 1 else 3) * math.log1p(layout.aperture(x)) + 2.5 * outside


def _alike(problem: Problem, one: Floats, other: Floats, compared: Mask) -> bool:
    layout = problem.layout
    aperture = max(layout.aperture(one), 0.1)
    near = layout.reach * 0
    near[layout.slots["angle"]] = 0.02 / aperture
    near[layout.slots["length"]] = 0.04 * layout.segments * max(np.sqrt(one[layout.index("length")]), 0.1)
    near[layout.slots["pitch"]] = 0.02 / layout.segments
    return bool((np.abs(one - other) <= near)[compared].all())


def _step(
    slope: Floats,
    curvature: Floats,
    blocked: Mask,
    damping: Floats,
    reach: Floats,
    room: tuple[Floats, Floats],
) -> Floats:
    diagonal = np.diagonal(curvature, axis1=1, axis2=2)
    scale = np.where(blocked, 0, 1 / np.sqrt(diagonal + 1e-6 / reach**2))
    scaled, pull = curvature * scale[:, :, None] * scale[:, None], -(slope * scale)[..., None]
    identity, extra = np.eye(slope.shape[1]), np.broadcast_to(damping[:, None] + 1e-10, slope.shape)
    least, most = np.maximum(room[0], -reach), np.minimum(room[1], reach)
    step = np.linalg.solve(scaled + identity * extra[:, None], pull)[..., 0] * scale
    allowed = np.minimum(np.maximum(step, least), most)
    if (over := allowed != step).any():
        # Tie what overshoots to its limit with a stiff spring, and let the rest make up for it.
        stiffness = np.where(over, 1e8, 0)
        pull = pull + (stiffness * allowed / np.where(over, scale, 1))[..., None]
        step = np.linalg.solve(scaled + identity * (extra + stiffness)[:, None], pull)[..., 0] * scale
        allowed = np.where(over, allowed, np.minimum(np.maximum(step, least), most))
    return np.asarray(allowed)

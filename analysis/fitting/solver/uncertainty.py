"""Covariance, and 95 % intervals from the profile likelihood."""

import math

import numpy as np
from scipy import special

from labctl.analysis.fitting.model.problem import Solution
from labctl.analysis.fitting.model.readings import Indices
from labctl.analysis.fitting.solver.optimise import minimise
from labctl.analysis.fitting.solver.screening import inverse
from labctl.analysis.theory.arrays import Floats

SIGMAS_95 = 1.959964
_MOST_ROUNDS = 12
_CLOSE = 0.12  # a profile point this near to its target is extrapolated


def variance_factor(solution: Solution) -> float:
    """Return the factor on the variances from noise, for a noise that was estimated."""
    layout, freedom, factor = solution.problem.layout, max(solution.degrees_of_freedom, 1), 1.0
    if solution.problem.readings.sigma is None:  # the noise is an estimate, and a low one
        factor *= solution.problem.used.sum() / freedom * (special.stdtrit(freedom, 0.975) / SIGMAS_95) ** 2
    elif solution.free[layout.index("noise")]:  # the given uncertainties stand, though the scatter is less
        factor *= max(1.0, math.exp(-2 * solution.x[layout.slots["noise"]].mean()))
    return float(factor)


def covariance(solution: Solution, factor: float) -> Floats:
    """Return the covariance matrix of all coordinates, with zeros for the fixed ones."""
    columns = np.flatnonzero(solution.free)
    result = np.zeros((solution.x.size, solution.x.size))
    information = solution.problem.expand(solution.x[None], columns).information[0]
    result[np.ix_(columns, columns)] = factor * inverse(information)
    return result


def profile_intervals(solution: Solution, spread: Floats, factor: float, indices: Indices) -> Floats:
    """The lower and upper coordinate of each parameter, with all others refitted. It may be a bound.

    The root of the rise in cost is linear in a Gaussian parameter, so one round is mostly enough.
    """
    problem, layout, best = solution.problem, solution.problem.layout, solution.x
    index, side = np.repeat(indices, 2), np.tile([-1.0, 1.0], indices.size)
    rows = np.arange(index.size)
    free = np.tile(solution.free, (rows.size, 1))
    free[rows, index] = False
    if problem.readings.sigma is not None:  # a refitted noise would flatten the rise that `factor` asks for
        free[:, layout.slots["noise"]] = False
    room = np.where(side < 0, best[index] - layout.lower[index], layout.upper[index] - best[index])
    reach = layout.reach[index] + layout.growth[index] * np.abs(best[index])
    distance = np.minimum(np.minimum(SIGMAS_95 * np.sqrt(spread[index, index]), reach), room)
    heading = side[:, None] * spread[index] / spread[index, index][:, None]
    inner, inner_root, inner_x = np.zeros(rows.size), np.zeros(rows.size), np.tile(best, (rows.size, 1))
    outer, outer_root = np.full(rows.size, np.inf), np.zeros(rows.size)
    result = room.copy()
    rows = rows[room > 0]
    for _ in range(_MOST_ROUNDS):
        if not rows.size:
            break
        limit = 2 * (layout.reach + layout.growth * np.abs(inner_x[rows]))
        starts = inner_x[rows] + np.clip(heading[rows] * (distance - inner)[rows, None], -limit, limit)
        starts[np.arange(rows.size), index[rows]] = (best[index] + side * distance)[rows]
        x, cost = minimise(problem, starts, free[rows], steps=12, tolerance=0.02 * factor)
        roots = np.sqrt(2 * np.maximum(cost - solution.cost, 0) / factor) / SIGMAS_95
        going = []
        for row, point, root in zip(rows, x, roots, strict=True):
            if abs(root - 1) < _CLOSE:
                result[row] = min(distance[row] / root, room[row])
                continue
            if root > 1:
                outer[row], outer_root[row] = distance[row], root
                result[row] = distance[row]
            elif distance[row] >= room[row]:
                continue
            else:
                heading[row] = (point - inner_x[row]) / (distance[row] - inner[row])
                inner[row], inner_root[row], inner_x[row] = distance[row], root, point
            if math.isinf(outer[row]):
                distance[row] = min(distance[row] * min(max(1 / max(root, 1e-9), 1.3), 4), room[row])
            elif outer[row] - inner[row] > 0.05 * outer[row]:
                share = (1 - inner_root[row]) / (outer_root[row] - inner_root[row])
                distance[row] = inner[row] + min(max(share, 0.15), 0.85) * (outer[row] - inner[row])
            else:
                continue
            going.append(row)
        rows = np.array(going, dtype=np.intp)
    bound = np.where(side < 0, layout.lower[index], layout.upper[index])
    return np.asarray(np.where(result < room, best[index] + side * result, bound).reshape(-1, 2))

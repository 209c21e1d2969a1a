"""Detects a wrong segment count, quantity or scale of the angles, which would bias the length."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from labctl.analysis.fitting.inference.effects import EFFECTS
from labctl.analysis.fitting.inference.referee import Referee
from labctl.analysis.fitting.model.problem import Solution
from labctl.analysis.fitting.model.readings import Mask
from labctl.analysis.fitting.model.shapes import PlaneWave
from labctl.analysis.fitting.solver.geometry import known_geometry
from labctl.analysis.fitting.solver.goodness import assess
from labctl.analysis.fitting.solver.optimise import best_of
from labctl.analysis.fitting.solver.search import FILLS
from labctl.analysis.fitting.solver.solve import solve

_CLEARLY_LESS_DB = 10.0
_MOST_SEGMENTS = 40
_SHARE_FROM_SCALE = 0.5  # of the misfit, below which no other scale is tried
_LEAST_SCALE_ERROR = 0.03
_PRICE_OF_A_SCALE = 16.0  # twice the log of the odds against a room that mimics it: four sigma
_PRICE_OF_A_COUNT = 10.0  # in twice the log likelihood, for the choice among counts and a further parameter


class Mistake(NamedTuple):
    """A suspected wrong setting. Corrected, plane waves give `solution`, better by `lead` in 2 log L."""

    advice: str
    solution: Solution
    lead: float


def possible_mistakes(best: Solution, plain: Solution, referee: Referee) -> Iterator[Mistake]:
    """Yield the corrected settings that fit well. `plain` is the theory without the effects of `best`."""
    if plain.problem.layout.constrained & {"length", "pitch"}:
        return
    for mistake in (_other_count(best, plain), _other_quantity(best, plain)):
        if mistake is not None and _fits_well(mistake.solution, plain, referee):
            yield mistake


def wrong_angle_scale(best: Solution, plain: Solution, referee: Referee) -> str | None:
    """Advice, where stretching the angles removes a misfit. Such a misfit can pass for a room."""
    readings, layout = plain.problem.readings, plain.problem.layout
    if not assess(plain).failed or layout.constrained & {"angle", "length", "pitch"}:
        return None
    if _share_from_scale(plain, referee) < _SHARE_FROM_SCALE:
        return None

    def stretched(scale: float) -> Solution:
        x, angles = plain.x, np.arcsin(plain.x[layout.slots["angle"]])
        shrink = float(np.mean(np.cos(angles) / np.maximum(np.cos(scale * angles), 0.1))) / scale
        start = layout.changed(
            x,
            angle=np.sin(scale * angles),
            length=x[layout.index("length")] * shrink**2,
            pitch=x[layout.index("pitch")] * shrink,
        )
        problem = replace(
            plain.problem,
            readings=replace(readings, angle=scale * readings.angle),
            shape=PlaneWave(layout.segments),
        )
        return best_of(problem, start, plain.free & ~layout.mask("optical_depth"), tolerance=0.1)

    search = {"bounds": (0.5, 2.0), "method": "bounded", "options": {"xatol": 2e-3}}
    scale = float(optimize.minimize_scalar(lambda scale: stretched(scale).cost, **search).x)
    found = stretched(scale)
    if abs(scale - 1) < _LEAST_SCALE_ERROR or referee.lead(found, best) < _PRICE_OF_A_SCALE:
        return None
    if referee.misfit(found):
        return None
    return (
        f"The readings fit far better with every angle {scale:.2f} times as large, so no value is given. "
        "Check the angles' unit, the rail's gear_ratio, and that the horn turns about the cell's middle."
    )


def _share_from_scale(plain: Solution, referee: Referee) -> float:
    """The share of the misfit beyond noise that a stretch of the angles removes, to first order."""
    model, problem = referee.room(plain).model, plain.problem
    moments = model.without_room(model.log_noise)
    stretch = model.by_angle * problem.readings.angle[problem.used]
    slopes = np.column_stack([model.slopes[:, : model.parameters.size], stretch])
    slopes *= (moments.gain / np.sqrt(moments.noise))[:, None]
    slopes /= np.linalg.norm(slopes, axis=0) + 1e-300
    miss = (moments.observed - moments.mean) / np.sqrt(moments.noise)
    if not (np.isfinite(slopes).all() and np.isfinite(miss).all()):
        return 0.0
    before, after = (
        miss - part @ np.linalg.lstsq(part, miss, rcond=None)[0] for part in (slopes[:, :-1], slopes)
    )
    # Noise differs from one reading to the next, and so drops out of the product of neighbours.
    return float(1 - (after[1:] @ after[:-1]) / (abs(before[1:] @ before[:-1]) + 1e-300))


def _fits_well(corrected: Solution, plain: Solution, referee: Referee) -> bool:
    if not assess(corrected).failed:
        return True
    # A wrong setting leaves a far larger misfit than the room that remains without it.
    if referee.suspects(corrected):
        return False
    return referee.room(corrected).departure.db < referee.room(plain).departure.db - _CLEARLY_LESS_DB


def _other_count(best: Solution, plain: Solution) -> Mistake | None:
    """The beam's width gives the aperture. Segments under half a wavelength apart look like one cell."""
    given, aperture = plain.problem.layout, plain.aperture
    departures = given.mask("pitch", "optical_depth", *(k for e in EFFECTS if e.aperture for k in e.kinds))
    x, fits = np.where(given.mask("angle", "amplitude"), plain.x, best.x), []
    for count in range(1, min(math.ceil(2 * aperture), _MOST_SEGMENTS) + 1):
        if count != given.segments:
            layout = given.with_segments(count)
            starts = [
                layout.changed(x, length=(fill * aperture) ** 2, pitch=aperture / count, optical_depth=0)
                for fill in (FILLS[1:] if count > 1 else (1.0,))
            ]
            free = best.free & ~departures | (count > 1) & layout.mask("pitch")
            problem = replace(best.problem, layout=layout, shape=PlaneWave(count))
            fits.append(best_of(problem, np.array(starts), free, steps=8, tolerance=0.1))
    if not fits:
        return None
    found = min(fits, key=lambda fit: fit.cost + 2 * fit.free.sum())
    found = best_of(found.problem, found.optima, found.free)
    count = found.problem.layout.segments
    cell = f"{count} segments" if count > 1 else "a single cell"
    advice = (
        f"The readings fit {cell} better than any model with {given.segments}, so no value is given. "
        f"Try --segments {count}."
    )
    return Mistake(advice, found, 2 * (best.cost - found.cost) - _PRICE_OF_A_COUNT)


def _other_quantity(best: Solution, plain: Solution) -> Mistake | None:
    given, layout = plain.problem.readings, plain.problem.layout
    if given.quantity == "db" or (given.value < 0).any():
        return None
    readings = replace(given, quantity="power" if given.quantity == "amplitude" else "amplitude")
    free = plain.free & layout.mask("angle", "length", "pitch", "amplitude", "noise")
    found = solve(readings, layout, known_geometry(readings, layout, None), free)
    shared = best.problem.used & found.problem.used & (given.value > 0)
    advice = (
        f"The readings fit better as {readings.quantity}s than as {given.quantity}s, so no value is given. "
        f"Try --quantity {readings.quantity}."
    )
    return Mistake(advice, found, 2 * (_cost_of_values(best, shared) - _cost_of_values(found, shared)))


def _cost_of_values(solution: Solution, chosen: Mask) -> float:
    """The laws give densities of amplitudes. This is that of the numbers as they were read."""
    cost, readings = solution.costs()[chosen], solution.problem.readings
    return float(np.sum(cost + np.log(2 * readings.amplitude[chosen]) * (readings.quantity == "power")))

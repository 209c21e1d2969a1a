"""Detects a wrong segment count or quantity, which would mimic a reflection or taper and bias the length."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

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

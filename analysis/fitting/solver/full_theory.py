"""Corrects the fit's fast aperture model so that it matches the full theory near the optimum.

The full theory follows the atoms' response to the LO's strength at every angle, and knows of uneven
segments. It is too slow for the optimiser's loop, so the difference is expanded about the fitted geometry.
"""

import math
from dataclasses import replace

import numpy as np

from labctl.analysis.errors import InputError
from labctl.analysis.fitting.model.aperture_shape import Aperture, Correction, Trend
from labctl.analysis.fitting.model.parameters import Layout
from labctl.analysis.fitting.model.problem import NO_COLUMNS, Solution
from labctl.analysis.fitting.model.readings import Readings
from labctl.analysis.fitting.solver.goodness import assess
from labctl.analysis.fitting.solver.optimise import best_of
from labctl.analysis.theory.arrays import Complexes, Floats
from labctl.analysis.theory.atoms.transmission import operating_point, values_per_node
from labctl.analysis.theory.receiver import Receiver
from labctl.analysis.theory.response.aperture import beat_amplitude, beat_phasor
from labctl.analysis.theory.response.fields import grid_for, lo_wave

_MOST_ROUNDS = 6
_SETTLED = 0.5  # in log likelihood: the optimum is within a sigma of where the difference was taken
_ANGLES_PER_LOBE = 24
_DIRECTIONS_PER_LOBE = 6
_STEP = 0.01  # of a coordinate's reach, for a derivative


def with_full_theory(found: Solution, bench: Receiver) -> Solution:
    """Refine the search's optimum with the full theory."""
    if not bench.branches:
        return corrected(found, bench)
    # Absorption now shapes the pattern, and no lab knows it well.
    found = replace(found, free=found.free | found.problem.layout.mask("optical_depth"))
    solution = corrected(found, bench)
    if not assess(solution).failed:
        return solution
    # A strong reflection leaves nothing like the beam that the search looks for.
    try:
        other = corrected(_bench_itself(found, bench), bench)
    except InputError:
        return solution
    return min(solution, other, key=lambda fitted: fitted.cost)


def _bench_itself(found: Solution, bench: Receiver) -> Solution:
    """The bench's own cell, with the direction in which the full theory matches each sweep best."""
    readings, layout = found.problem.readings, found.problem.layout
    aperture = bench.cell.aperture / layout.wavelength
    sines = np.linspace(-1, 1, math.ceil(_DIRECTIONS_PER_LOBE * 2 * aperture) + 2)
    best, heights = [], []
    for number in range(readings.sweeps):
        rows = np.flatnonzero(found.problem.used & (readings.sweep == number))
        rows = rows[:: 1 + rows.size // 200]
        angle, noise = readings.angle[rows] + found.coordinate("rail_zero"), readings.relative_noise[rows]
        horns = angle, np.arcsin(sines)[:, None]
        shapes = beat_amplitude(bench, *(horns if readings.swept == "lo" else horns[::-1])) / noise
        match = shapes @ (readings.amplitude[rows] / noise) / np.linalg.norm(shapes, axis=1)
        best.append(sines[np.nan_to_num(match).argmax()])
        heights.append(readings.amplitude[rows].max())
    x = layout.changed(
        found.x,
        angle=np.array(best) if layout.sweeps[layout.index("angle")] is not None else np.median(best),
        length=(bench.cell.length / layout.wavelength) ** 2,
        pitch=bench.cell.pitch / layout.wavelength,
    )
    power = found.problem.predict(layout.changed(x, amplitude=1)[None])[0][0]
    peaks = np.sqrt([power[readings.sweep == number].max() for number in range(readings.sweeps)])
    return replace(found, x=layout.changed(x, amplitude=np.divide(heights, peaks)), others=(), cost=math.inf)


def corrected(solution: Solution, bench: Receiver) -> Solution:
    """Refits until the model has the full theory's values and slopes at the optimum."""
    for _ in range(_MOST_ROUNDS):
        problem = solution.problem
        assert isinstance(problem.shape, Aperture)
        try:
            corrections = tuple(
                _correction(solution, bench, number) for number in range(problem.readings.sweeps)
            )
        except InputError:  # the theory has no such bench, as when a wild fit runs the cell into a horn
            break
        problem = replace(problem, shape=replace(problem.shape, corrections=corrections))
        before = problem.expand(solution.x[None], NO_COLUMNS).cost[0]
        solution = best_of(problem, solution.optima, solution.free)
        if before - solution.cost < _SETTLED:
            break
    return solution


def first_corrections(readings: Readings, bench: Receiver) -> tuple[Correction, ...]:
    """Return the corrections known before a fit: the response to the LO is independent of signal angle."""
    sweeps = (_angles(readings, n, bench.cell.aperture / bench.wavelength) for n in range(readings.sweeps))
    return tuple(
        Correction(angle, _response(readings, bench, angle), np.zeros(angle.size, dtype=complex))
        for angle in sweeps
    )


def _angles(readings: Readings, number: int, aperture: float) -> Floats:
    angle = np.unique(readings.angle[readings.sweep == number])
    most = max(181, math.ceil(_ANGLES_PER_LOBE * aperture * np.ptp(angle)))
    return angle if angle.size <= most else np.linspace(angle[0], angle[-1], most)


def _response(readings: Readings, bench: Receiver, angle: Floats) -> Floats:
    """The light that gets through, times the atoms' mean slope, against angle. It is 1 for a plane LO."""
    grid, response = grid_for(bench), np.empty_like(angle)
    if readings.swept != "lo":
        return np.ones_like(angle)

    def under(field: Floats) -> Floats:
        passed, weight = operating_point(bench, grid, bench.lo_rabi * field)
        return np.asarray(passed * grid.integral(np.abs(weight)))

    for piece in grid.pieces(angle.size, values_per_node(bench)):
        response[piece] = under(np.abs(lo_wave(bench, grid, angle[piece])))
    plane = under(np.ones_like(grid.z))
    return response / plane if plane and response.all() else np.ones_like(angle)


def _correction(solution: Solution, bench: Receiver, number: int) -> Correction:
    problem, layout, readings = solution.problem, solution.problem.layout, solution.problem.readings
    assert isinstance(problem.shape, Aperture)
    model = replace(problem.shape, corrections=(), reflection=None)
    here = layout.changed(solution.x, taper_tilt=0, taper_bow=0)
    angle = _angles(readings, number, solution.aperture)
    sweep = np.full(angle.size, number)
    factor = _response(readings, _receiver_at(here, layout, bench), angle + solution.coordinate("rail_zero"))

    def difference(x: Floats) -> Complexes:
        values = layout.values(x[None], sweep)
        fast = factor * model.field(values, angle, sweep)[0][0]
        horns = angle + values["rail_zero"][0, 0], math.asin(values["angle"][0, 0])
        fitted = _receiver_at(x, layout, bench)
        full = beat_phasor(fitted, *(horns if readings.swept == "lo" else horns[::-1]))
        if not full.any():
            return full
        scale = np.vdot(fast, fast) / np.vdot(fast, full)
        if bench.branches:  # the models differ so much that matching them would hang on the angles swept
            scale /= abs(scale) * beat_amplitude(replace(fitted.idealised(), atoms=bench.atoms), 0.0, 0.0)
        return np.asarray(full * scale - fast)

    added, trends = difference(here), []
    for kind, reach in _reaches(solution).items():
        for index in np.flatnonzero(solution.free & layout.mask(kind)):
            if layout.sweeps[index] in (None, number):
                x = here.copy()
                x[index] += _STEP * reach * (1 if x[index] + _STEP * reach <= layout.upper[index] else -1)
                if x[index] > 0 or kind in ("angle", "rail_zero", "optical_depth"):
                    slope = (difference(x) - added) / (x[index] - here[index])
                    trends.append(Trend(kind, here[index], reach, slope))
    return Correction(angle, factor, added, tuple(trends))


def _reaches(solution: Solution) -> dict[str, float]:
    """For each coordinate, the change that turns the phase at the cell's end by about a radian."""
    segments, aperture = solution.problem.layout.segments, max(solution.aperture, 1.0)
    length, curvature = math.sqrt(solution.coordinate("length")), 4 / (math.pi * aperture**2)
    return {
        "angle": 0.3 / aperture,
        "rail_zero": 0.3 / aperture,
        "length": (length + 0.3 * segments) ** 2 - length**2,
        "pitch": 0.3 / segments,
        "lo_distance": curvature,
        "signal_distance": curvature,
        "optical_depth": 1.0,
    }


def _receiver_at(x: Floats, layout: Layout, bench: Receiver) -> Receiver:
    length, pitch, lo, signal, depth = (
        layout.to_user(index, x[index])
        for index in map(layout.index, ("length", "pitch", "lo_distance", "signal_distance", "optical_depth"))
    )
    thinning = math.exp(depth) * (bench.cell.length / length if keeps_depth(bench) else 1.0)
    cell = replace(
        bench.cell,
        density=bench.cell.density * thinning,
        densities=tuple(density * thinning for density in bench.cell.densities),
        length=length,
        gap=max(pitch - length / layout.segments, 0) if layout.segments > 1 else 0,
        lengths=tuple(part * length / bench.cell.length for part in bench.cell.lengths),
    )
    return replace(
        bench, cell=cell, lo=replace(bench.lo, distance=lo), signal=replace(bench.signal, distance=signal)
    )


def keeps_depth(bench: Receiver) -> bool:
    """Whether the optical depth stays as the length is varied, so that absorption cannot pass for length.

    It would for short segments, whose length the pattern hardly shows, and under a reflected LO.
    """
    return bench.cell.segments > 1 or bool(bench.branches)

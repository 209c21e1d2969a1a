"""What the user's description of the bench adds to the plane-wave model. It supplies no start value."""

import cmath
import math
from dataclasses import dataclass, replace

import numpy as np

from labctl.analysis.errors import InputError
from labctl.analysis.fitting.aperture import MOST_SEGMENTS, Aperture, Correction, Path, Profile, taper
from labctl.analysis.fitting.optimise import best_of
from labctl.analysis.fitting.parameters import Layout
from labctl.analysis.fitting.problem import Solution
from labctl.analysis.fitting.readings import Readings
from labctl.analysis.fitting.search import Illumination
from labctl.analysis.fitting.shapes import PlaneWave, Shape
from labctl.analysis.theory.aperture import beat_amplitude
from labctl.analysis.theory.arrays import Complexes, Floats
from labctl.analysis.theory.fields import grid_for
from labctl.analysis.theory.receiver import Receiver
from labctl.analysis.theory.transmission import operating_point

SHAPING = ("lo_distance", "signal_distance", "taper_tilt", "taper_bow")
_MOST_CORRECTIONS = 4
_STIFFNESS = 0.003  # holds the factor at 1 where the pattern is too weak to show it
_CORRECTED_ANGLES = 181


@dataclass(frozen=True, eq=False)
class Geometry:
    shape: Shape
    neutral: Floats  # the coordinates of all that is not fitted
    bench: Receiver | None = None  # where it is not ideal

    @property
    def name(self) -> str:
        return "plane wave" if isinstance(self.shape, PlaneWave) else "known geometry"


def known_geometry(
    readings: Readings, layout: Layout, nominal: Receiver | None, *, quick: bool = False
) -> Geometry:
    """Plane waves, unless the nominal bench or a fixed parameter says otherwise."""
    neutral = layout.clip(np.zeros(len(layout.kinds)))
    bench = None if nominal is None or nominal.ideal else nominal
    paths: tuple[Path, ...] = ()
    profile = None
    if bench is not None:
        wavelength = layout.wavelength
        neutral = layout.changed(
            neutral,
            lo_distance=wavelength / bench.lo.distance,
            signal_distance=wavelength / bench.signal.distance,
        )
        paths = tuple(
            Path(
                cmath.rect(b.amplitude, b.phase),
                None if b.angle is None else math.sin(b.angle),
                wavelength / b.distance,
            )
            for b in bench.branches
        )
        profile = _depletion_profile(bench, wavelength) if bench.depleted and not quick else None
    shaped = bench is not None or any(neutral[layout.index(kind)] for kind in SHAPING)
    if not shaped or layout.segments > MOST_SEGMENTS:
        return Geometry(PlaneWave(layout.segments), neutral)
    return Geometry(Aperture(layout.segments, readings.swept, None, paths, profile), neutral, bench)


def illumination(
    readings: Readings, layout: Layout, shape: Shape, x: Floats, *, edge_phase: float = 0.0
) -> Illumination | None:
    """The field along the cell for the search, in Fresnel's approximation at the strongest readings.

    `edge_phase` is the defocus at the aperture's ends, in place of the one that the horns' distances give.
    """
    if not isinstance(shape, Aperture):
        return None
    lo, signal, tilt, bow = (x[layout.index(kind)] for kind in SHAPING)
    defocus = (lo - signal) * np.average(
        np.cos(readings.angle) ** 2, weights=np.minimum(readings.amplitude, 1) ** 4
    )

    def field(place: Floats, depth: Floats, apertures: Floats, fill: float) -> Complexes:
        weight = taper(depth, tilt, bow)
        if shape.profile:
            weight = weight * shape.profile.at(depth, fill * apertures)
        curve = np.full_like(apertures, 4 * edge_phase) if edge_phase else math.pi * defocus * apertures**2
        return np.asarray(weight * np.exp(1j * curve * place**2))

    return field


def corrected(solution: Solution, bench: Receiver) -> Solution:
    """Refits with the difference between the full theory and the fit's model, taken at the fitted geometry.

    The full theory follows the atoms' response to the LO's strength at every angle, and knows of uneven
    segments. It is too slow for the optimiser's loop, but the difference changes little from step to step.
    """
    for _ in range(_MOST_CORRECTIONS):
        problem, before = solution.problem, solution
        assert isinstance(problem.shape, Aperture)
        try:
            corrections = tuple(
                _correction(solution, bench, number) for number in range(problem.readings.sweeps)
            )
        except InputError:  # the theory has no such bench, as when a wild fit runs the cell into a horn
            break
        problem = replace(problem, shape=replace(problem.shape, corrections=corrections))
        solution = best_of(problem, solution.optima, solution.free)
        if abs(solution.cost - before.cost) < 0.2:
            break
    return solution


def _correction(solution: Solution, bench: Receiver, number: int) -> Correction:
    problem, layout = solution.problem, solution.problem.layout
    assert isinstance(problem.shape, Aperture)
    angle = np.unique(problem.readings.angle[problem.readings.sweep == number])
    if angle.size > _CORRECTED_ANGLES:
        angle = np.linspace(angle[0], angle[-1], _CORRECTED_ANGLES)
    sweep = np.full(angle.size, number)
    values = layout.values(layout.changed(solution.x, taper_tilt=0, taper_bow=0)[None], sweep)
    length, pitch, lo, signal = (
        layout.to_user(index, solution.x[index])
        for index in map(layout.index, ("length", "pitch", "lo_distance", "signal_distance"))
    )
    # The pattern says little about the length of short segments, yet their absorption hangs on it steeply.
    # So they keep the bench's optical depth.
    thinning = bench.cell.length / length if layout.segments > 1 else 1.0
    cell = replace(
        bench.cell,
        density=bench.cell.density * thinning,
        densities=tuple(density * thinning for density in bench.cell.densities),
        length=length,
        gap=max(pitch - length / layout.segments, 0) if layout.segments > 1 else 0,
        lengths=tuple(part * length / bench.cell.length for part in bench.cell.lengths),
    )
    fitted = replace(
        bench, cell=cell, lo=replace(bench.lo, distance=lo), signal=replace(bench.signal, distance=signal)
    )
    angles = angle + solution.coordinate("rail_zero"), math.asin(values["angle"][0, 0])
    full = beat_amplitude(fitted, *(angles if problem.readings.swept == "lo" else angles[::-1]))
    fast = np.sqrt(replace(problem.shape, corrections=()).gain(values, angle, sweep, ())[0][0])
    if not full.any():
        return Correction(angle, np.ones_like(fast), np.zeros_like(fast))
    full = full * (fast @ fast) / (full @ fast)
    # The transmission follows the LO's angle smoothly. As a factor, it also scales the model's slopes.
    powers = np.polynomial.legendre.legvander(np.sin(angle), 4)
    design = np.vstack([powers * fast[:, None], _STIFFNESS * np.linalg.norm(fast) * np.eye(5)])
    factor = 1 + powers @ np.linalg.lstsq(design, np.append(full - fast, np.zeros(5)))[0]
    return Correction(angle, factor, full - factor * fast)


def _depletion_profile(bench: Receiver, wavelength: float) -> Profile | None:
    even = replace(bench.idealised(), atoms=bench.atoms)
    grid = grid_for(even, refinement=4)
    weight = operating_point(even, grid, np.full_like(grid.z, even.lo_rabi))[1].ravel()
    if not weight.any():
        return None
    depth = grid.running_integral(np.ones_like(grid.z)).ravel() / wavelength
    length = bench.cell.length / wavelength if bench.cell.segments > 1 else None  # as in `_correction`
    return Profile(depth, weight / np.average(np.abs(weight), weights=grid.weights.ravel()), length)

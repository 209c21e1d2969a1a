"""Adds the bench file's known geometry, such as horn distances, to the model. It supplies no start values."""

import cmath
import math
from dataclasses import dataclass, replace

import numpy as np

from labctl.analysis.fitting.model.aperture_shape import MOST_SEGMENTS, Aperture, Path, Profile, taper
from labctl.analysis.fitting.model.parameters import Layout
from labctl.analysis.fitting.model.readings import Readings
from labctl.analysis.fitting.model.shapes import PlaneWave, Shape
from labctl.analysis.fitting.solver.full_theory import first_corrections, keeps_depth
from labctl.analysis.fitting.solver.search import Illumination
from labctl.analysis.theory.arrays import Complexes, Floats
from labctl.analysis.theory.atoms.transmission import operating_point
from labctl.analysis.theory.receiver import Receiver
from labctl.analysis.theory.response.fields import grid_for

SHAPING = ("lo_distance", "signal_distance", "taper_tilt", "taper_bow")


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
    # A reflected LO can dim the cell tenfold at some angles, which the search has to know.
    corrections = first_corrections(readings, bench) if bench is not None and paths else ()
    shape = Aperture(layout.segments, readings.swept, None, paths, profile, corrections)
    return Geometry(shape, neutral, bench)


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


def _depletion_profile(bench: Receiver, wavelength: float) -> Profile | None:
    even = replace(bench.idealised(), atoms=bench.atoms)
    grid = grid_for(even, refinement=4)
    weight = operating_point(even, grid, np.full_like(grid.z, even.lo_rabi))[1].ravel()
    if not weight.any():
        return None
    depth = grid.running_integral(np.ones_like(grid.z)).ravel() / wavelength
    length = bench.cell.length / wavelength if keeps_depth(bench) else None
    return Profile(depth, weight / np.average(np.abs(weight), weights=grid.weights.ravel()), length)

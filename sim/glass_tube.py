"""The field on the axis of a thin Pyrex tube, polarised across the rail's plane."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.theory.arrays import Complexes, Floats
from labctl.analysis.theory.glass import SOLVED_AREAS, SOLVED_SINES, end_wave_size, wall_area
from labctl.analysis.theory.receiver import Receiver
from labctl.analysis.theory.response.fields import FREE_SPACE

PERMITTIVITY = 4.6 * (1 - 0.005j)
# Of the solved tubes: the guided index, and the end wave's phase in degrees against the wave through the
# wall at the end that launches it. The phases are least-squares fits to the solved fields.
_INDICES = (1.0, 1.006, 1.0238, 1.0531)
_PHASES = np.array(
    [[18, 2, 38, 71, 97], [-59, -61, -61, -31, 56], [-72, -88, -83, -48, 46], [-39, -110, -102, -63, 39]]
)
# Near its axis an endless tube is nothing like a real one, so the wall keeps its value at the last of these.
_SINES = np.linspace(0, SOLVED_SINES[-1], 200)


@dataclass(frozen=True)
class Tube:
    diameter: float
    wall: float
    length: float

    def beyond_model(self, receiver: Receiver) -> str:
        """Why the model cannot stand for this glass; empty if it can."""
        if receiver.cell.segments > 1:
            return "the cell has segments"
        if receiver.polarised_in_plane:
            return "the horns are polarised in the rail's plane"
        area = wall_area(self.diameter, self.wall, receiver.wavelength)
        if self.diameter > 0.75 * receiver.wavelength or area > 1.5 * SOLVED_AREAS[-1]:
            return "the tube is too wide or too thick for this wavelength"
        return ""

    def like_the_solved(self, wavelength: float) -> bool:
        area = wall_area(self.diameter, self.wall, wavelength)
        thin = self.diameter <= 0.6 * wavelength and area <= 1.05 * SOLVED_AREAS[-1]
        return thin and 2 <= self.length / wavelength <= 6

    def wave(self, z: Floats, wavelength: float, angle: ArrayLike, distance: float | Floats) -> Complexes:
        """The wave through the wall, and the guided wave that each end launches toward the other."""
        through, index, phases = _tables(self, wavelength)
        sine, half = np.sin(angle)[..., None, None], self.length / 2
        total = FREE_SPACE.wave(z, wavelength, angle, distance)
        for side in (1, -1):
            at_end = FREE_SPACE.wave(np.array([[-side * half]]), wavelength, angle, distance)
            size = end_wave_size(self.diameter, self.wall, wavelength, side * sine)
            launched = at_end * size * np.exp(1j * np.interp(side * sine, SOLVED_SINES, phases))
            total = total + launched * np.exp(-1j * math.tau / wavelength * index * (side * z + half))
        return np.asarray(total * np.interp(np.abs(sine), _SINES, through))


@functools.lru_cache(maxsize=8)
def _tables(tube: Tube, wavelength: float) -> tuple[Complexes, float, Floats]:
    area = wall_area(tube.diameter, tube.wall, wavelength)
    return (
        wall_transmission(tube.diameter, tube.wall, wavelength, _SINES),
        float(np.interp(area, SOLVED_AREAS, _INDICES)),
        np.radians([np.interp(area, SOLVED_AREAS, column) for column in _PHASES.T]),
    )


def wall_transmission(diameter: float, wall: float, wavelength: float, sines: Floats) -> Complexes:
    """The field on the axis of an endless tube over the incident field, from Maxwell's equations.

    Only the first angular harmonic has a transverse field on the axis. Its electric and magnetic waves mix
    at each face, where E_z, H_z, E_phi and H_phi are continuous.
    """
    from scipy import special

    def fields(radius: float, permittivity: complex, *, outgoing: bool = False) -> Complexes:
        """Those four fields, for a unit E_z wave and a unit H_z wave."""
        radial = np.sqrt(permittivity - sines**2 + 0j)
        x = radial * math.tau * radius / wavelength
        value, slope = (
            f(1, x) for f in ((special.hankel2, special.h2vp) if outgoing else (special.jv, special.jvp))
        )
        mixed, turned, zero = sines * value / (radial * x), 1j * slope / radial, np.zeros_like(x)
        rows = [[value, zero], [zero, value], [mixed, turned], [-permittivity * turned, mixed]]
        return np.moveaxis(np.array(rows), -1, 0)

    def in_glass(radius: float) -> Complexes:
        return np.concatenate([fields(radius, PERMITTIVITY), fields(radius, PERMITTIVITY, outgoing=True)], -1)

    inner, outer = diameter / 2 - wall, diameter / 2
    from_inside = in_glass(outer) @ np.linalg.solve(in_glass(inner), fields(inner, 1))
    unknowns = np.concatenate([from_inside, -fields(outer, 1, outgoing=True)], -1)
    electric, magnetic = np.linalg.solve(unknowns, fields(outer, 1)[..., 1:])[:, :2, 0].T
    return np.asarray(magnetic - 1j * sines * electric)

"""The size of the guided waves that the ends of a thin Pyrex tube launch along its axis."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.theory.arrays import Floats, checked
from labctl.analysis.theory.constants import SPEED_OF_LIGHT

# Numerical solutions of Maxwell's equations for four 16 cm tubes, polarised across the rail's plane.
_SOLVED_WAVELENGTH = SPEED_OF_LIGHT / 6.9458e9
_SOLVED_TUBES = ((10e-3, 1e-3), (25e-3, 1e-3), (25e-3, 1.5e-3), (25e-3, 2e-3))  # diameter, wall
SOLVED_SINES = np.sin(np.radians([-60, -30, 0, 30, 60]))
# The wave that runs toward +z, over the wave through the wall. Its twin is the same at minus the angle.
_END_WAVES = np.array(
    [
        [0.01, 0.01, 0.02, 0.03, 0.10],
        [0.06, 0.05, 0.04, 0.05, 0.24],
        [0.06, 0.08, 0.08, 0.10, 0.43],
        [0.08, 0.11, 0.11, 0.14, 0.66],
    ]
)


def wall_area(diameter: float, wall: float, wavelength: float) -> float:
    """The glass in a cross-section, in square wavelengths. A thin tube scatters in proportion to it."""
    return float(np.pi * (diameter - wall) * wall / wavelength**2)


SOLVED_AREAS = np.array([wall_area(*tube, _SOLVED_WAVELENGTH) for tube in _SOLVED_TUBES])


def end_wave_power(diameter: float, wall: float, wavelength: float, angle: ArrayLike) -> Floats:
    """The power of both end waves over that of the wave through the wall. SI units; angles in radians.

    It is interpolated between the solved tubes by the wall's area, and in proportion to that area outside
    them. Beyond 60 deg it keeps its value there.
    """
    checked("glass.wall", wall, above=0)
    checked("glass.diameter", diameter, above=2 * wall)
    checked("wavelength", wavelength, above=0)
    sine = np.sin(checked("angle", angle))
    return np.asarray(sum(end_wave_size(diameter, wall, wavelength, side * sine) ** 2 for side in (1, -1)))


def end_wave_size(diameter: float, wall: float, wavelength: float, sine: Floats) -> Floats:
    """The amplitude of the end wave that runs toward +z."""
    # It grows as 1 / (index - sine), so its inverse is nearly straight in the sine.
    return np.asarray(1 / np.interp(sine, SOLVED_SINES, 1 / _sizes(wall_area(diameter, wall, wavelength))))


@functools.lru_cache(maxsize=8)
def _sizes(area: float) -> Floats:
    return np.array([area * np.interp(area, SOLVED_AREAS, column / SOLVED_AREAS) for column in _END_WAVES.T])

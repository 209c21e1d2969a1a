"""The RF fields along the cell, each relative to its horn's field at the middle of the aperture."""

import math

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.theory.arrays import Complexes
from labctl.analysis.theory.grid import Grid, make_grid
from labctl.analysis.theory.receiver import Receiver


def grid_for(receiver: Receiver, refinement: int = 1) -> Grid:
    """A grid fine enough for the LO's phase, which turns sharply where branches nearly cancel."""
    ripple = sum(branch.amplitude for branch in receiver.branches)
    needed = 1 if ripple <= 0.05 else 4 if ripple <= 0.5 else 32
    return make_grid(receiver.cell, receiver.wavelength, max(refinement, needed))


def wave(grid: Grid, wavelength: float, angle: ArrayLike, distance: float) -> Complexes:
    """A horn's wave on the grid, with the axes of `angle` in front."""
    z, sine = grid.z, np.sin(angle)[..., None, None]
    wavenumber = math.tau / wavelength
    if math.isinf(distance):
        return np.asarray(np.exp(-1j * wavenumber * sine * z))
    excess = z * (z / distance + 2 * sine)  # (r^2 - R^2) / R, which keeps its digits for a far horn
    ratio = np.sqrt(1 + excess / distance)
    return np.asarray(np.exp(-1j * wavenumber * excess / (ratio + 1)) / ratio)


def lo_wave(receiver: Receiver, grid: Grid, angle: ArrayLike) -> Complexes:
    """The sum of the LO horn's wave, at `angle`, and all its branches."""
    total = wave(grid, receiver.wavelength, angle, receiver.lo.distance)
    for branch in receiver.branches:
        direction = np.negative(angle) if branch.angle is None else branch.angle
        weight = branch.amplitude * np.exp(1j * branch.phase)
        total = total + weight * wave(grid, receiver.wavelength, direction, branch.distance)
    return total


def signal_wave(receiver: Receiver, grid: Grid, angle: ArrayLike) -> Complexes:
    return wave(grid, receiver.wavelength, angle, receiver.signal.distance)


def conjugate_phase(field: Complexes) -> Complexes:
    """exp(-j arg field), and 0 where there is no field."""
    size = np.abs(field)
    return np.asarray(field.conj() / np.where(size > 0, size, 1))

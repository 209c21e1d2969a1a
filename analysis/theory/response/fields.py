"""The RF fields along the cell, each relative to its horn's field at the middle of the aperture."""

import math
from collections.abc import Iterator
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.theory.arrays import Complexes, Floats
from labctl.analysis.theory.grid import Grid, make_grid
from labctl.analysis.theory.receiver import Receiver

Role = Literal["lo", "signal"]


class Surroundings:
    """Free space. The simulated bench puts a room and glass in its place."""

    refinement = 1  # of the grid

    def wave(self, z: Floats, wavelength: float, angle: ArrayLike, distance: float | Floats) -> Complexes:
        """A horn's wave at the atoms, with the axes of `angle` in front."""
        sine, wavenumber = np.sin(angle)[..., None, None], math.tau / wavelength
        if isinstance(distance, np.ndarray):
            distance = distance[..., None, None]
        elif math.isinf(distance):
            return np.asarray(np.exp(-1j * wavenumber * sine * z))
        excess = z * (z / distance + 2 * sine)  # (r^2 - R^2) / R, which keeps its digits for a far horn
        ratio = np.sqrt(1 + excess / distance)
        return np.asarray(np.exp(-1j * wavenumber * excess / (ratio + 1)) / ratio)

    def strays(self, receiver: Receiver, grid: Grid, role: Role) -> Complexes | float:
        """What reaches the atoms from this horn by other paths."""
        return 0.0


FREE_SPACE = Surroundings()


def grid_for(receiver: Receiver, refinement: int = 1) -> Grid:
    """A grid fine enough for the LO's phase, which turns sharply where branches nearly cancel."""
    ripple = sum(branch.amplitude for branch in receiver.branches)
    needed = 1 if ripple <= 0.05 else 4 if ripple <= 0.5 else 32
    return make_grid(receiver.cell, receiver.wavelength, max(refinement, needed))


def lo_wave(receiver: Receiver, grid: Grid, angle: ArrayLike, around: Surroundings = FREE_SPACE) -> Complexes:
    """The sum of the LO horn's wave, at `angle`, and all its branches, along the sum's own polarisation."""
    if receiver.polarised_in_plane:
        return _lo_in_plane(receiver, grid, angle, around)[0]
    first, *others = (wave for wave, _, _ in _lo_paths(receiver, grid, angle, around))
    return sum(others, first)


def signal_wave(
    receiver: Receiver, grid: Grid, angle: ArrayLike, around: Surroundings = FREE_SPACE
) -> Complexes:
    direction, distance = receiver.signal.from_middle(angle)
    wave = around.wave(grid.z, receiver.wavelength, direction, distance)
    return _spread(wave, receiver.signal.distance, distance)


def alignment(
    receiver: Receiver, grid: Grid, lo_angle: ArrayLike, signal_angle: ArrayLike
) -> Complexes | float:
    """The share of the signal's field that has the LO's polarisation, and so beats with it."""
    if not receiver.polarised_in_plane:
        return 1.0
    _, bearing, (along, sideways) = _lo_in_plane(receiver, grid, lo_angle, FREE_SPACE)
    apart = _bearing(grid, *receiver.signal.from_middle(signal_angle)) - bearing
    return np.asarray(along.conj() * np.cos(apart) + sideways.conj() * np.sin(apart))


def conjugate_phase(field: Complexes) -> Complexes:
    """exp(-j arg field), and 0 where there is no field."""
    size = np.abs(field)
    return np.asarray(field.conj() / np.where(size > 0, size, 1))


def _lo_paths(
    receiver: Receiver, grid: Grid, angle: ArrayLike, around: Surroundings
) -> Iterator[tuple[Complexes, ArrayLike, float | Floats]]:
    """Each path's wave, angle and distance. The horn's own comes first."""
    angle, distance = receiver.lo.from_middle(angle)
    wave = around.wave(grid.z, receiver.wavelength, angle, distance)
    yield _spread(wave, receiver.lo.distance, distance), angle, distance
    for branch in receiver.branches:
        direction = np.negative(angle) if branch.angle is None else branch.angle
        wave = around.wave(grid.z, receiver.wavelength, direction, branch.distance)
        yield branch.amplitude * np.exp(1j * branch.phase) * wave, direction, branch.distance


def _lo_in_plane(
    receiver: Receiver, grid: Grid, angle: ArrayLike, around: Surroundings
) -> tuple[Complexes, Floats, tuple[Complexes, Complexes]]:
    """The LO's wave, its horn's bearing, and its unit polarisation along and across that horn's own."""
    paths = [(wave, _bearing(grid, *place)) for wave, *place in _lo_paths(receiver, grid, angle, around)]
    own = paths[0][1]
    along, sideways = (
        np.asarray(sum(wave * part(bearing - own) for wave, bearing in paths)) for part in (np.cos, np.sin)
    )
    total = np.hypot(np.abs(along), np.abs(sideways)) * np.exp(1j * np.angle(along))
    divisor = np.where(total != 0, total, 1)
    return total, own, (along / divisor, sideways / divisor)


def _bearing(grid: Grid, angle: ArrayLike, distance: ArrayLike) -> Floats:
    """A horn's angle as each node sees it."""
    angle, distance = np.asarray(angle)[..., None, None], np.asarray(distance)[..., None, None]
    return np.asarray(np.arctan2(np.sin(angle) + grid.z / distance, np.cos(angle)))


def _spread(wave: Complexes, radius: float, distance: float | Floats) -> Complexes:
    """A horn's field is given at its rail's radius, and falls as one over the distance."""
    return wave * (radius / distance[..., None, None]) if isinstance(distance, np.ndarray) else wave

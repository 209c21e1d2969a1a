"""The aperture integral for a weak signal: the integral of w(z) E_s(z) exp(-j arg E_l(z)) over the vapor."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.theory.arrays import Complexes, Floats, checked
from labctl.analysis.theory.atoms.transmission import OperatingPoint, values_per_node
from labctl.analysis.theory.constants import CHARGE
from labctl.analysis.theory.grid import Grid
from labctl.analysis.theory.receiver import Horn, Receiver
from labctl.analysis.theory.response.blackbody import collected
from labctl.analysis.theory.response.fields import alignment, conjugate_phase, grid_for, lo_wave, signal_wave
from labctl.analysis.theory.response.plane_waves import amplitude_pattern


@dataclass(frozen=True)
class Background:
    """What the detector sees under the LO alone. Densities are two-sided, in A^2/Hz."""

    dc: float
    blackbody_density: float
    laser_density: float = 0.0
    detector_density: float = 0.0

    @property
    def technical_density(self) -> float:
        return self.laser_density + self.detector_density

    @property
    def shot_density(self) -> float:
        return CHARGE * self.dc

    @property
    def density(self) -> float:
        return self.blackbody_density + self.shot_density + self.technical_density


class _Response(NamedTuple):
    point: OperatingPoint
    responsivity: Complexes  # the beat that each metre of vapor adds for each V/m of signal


def gain(
    receiver: Receiver, lo_angle: ArrayLike | None = None, signal_angle: ArrayLike | None = None
) -> Floats:
    """The power pattern of the geometry alone (w = 1). It is 1 for aligned plane waves. Angles broadcast."""

    def weight(grid: Grid, angle: float | Floats) -> Complexes:
        return conjugate_phase(lo_wave(receiver, grid, angle)) / receiver.cell.length

    return np.abs(_integral(receiver, weight, lo_angle, signal_angle)) ** 2


def beat_phasor(
    receiver: Receiver, lo_angle: ArrayLike | None = None, signal_angle: ArrayLike | None = None
) -> Complexes:
    """The beat's complex peak amplitude in A, to first order in the signal. Angles broadcast.

    Its phase is counted from that of signal against LO at the middle of the aperture.
    """
    integral = _integral(
        receiver,
        lambda grid, angle: _responsivity(receiver, grid, angle).responsivity,
        lo_angle,
        signal_angle,
    )
    return receiver.signal.field * integral


def beat_amplitude(
    receiver: Receiver, lo_angle: ArrayLike | None = None, signal_angle: ArrayLike | None = None
) -> Floats:
    """The beat's peak amplitude in A, to first order in the signal. Angles broadcast."""
    return np.abs(beat_phasor(receiver, lo_angle, signal_angle))


def transmission_slope(receiver: Receiver) -> complex:
    """d(transmission)/d(field) in 1/(V/m) for aligned plane waves: at the beat frequency where atoms lag."""
    grid = grid_for(receiver)
    point = _under_even_lo(_without_geometry(receiver), grid).point
    return complex(-receiver.rabi_per_field * point.passed * grid.integral(point.weight))


def squint(receiver: Receiver) -> float:
    """The signal's angle in rad that an LO on the normal receives best, as the lag changes along the cell."""
    if not (receiver.lagging and receiver.depleted):
        return 0.0
    angles = np.arcsin(np.linspace(-0.5, 0.5, 401) * min(receiver.wavelength / receiver.cell.aperture, 1))
    beats = beat_amplitude(_without_geometry(receiver, signal_field=1.0), 0.0, angles)
    return float(angles[beats.argmax()]) if beats.any() else 0.0


def background(receiver: Receiver) -> Background:
    grid = grid_for(receiver)
    return _background(receiver, grid, _responsivity(receiver, grid, receiver.lo.angle))


def background_under(receiver: Receiver, point: OperatingPoint, lo: Complexes) -> Background:
    """The background where the LO's wave is `lo`, and `point` the vapor's state under it."""
    return _background(receiver, point.grid, _response(receiver, point, lo))


def _background(receiver: Receiver, grid: Grid, response: _Response) -> Background:
    overlap = collected(
        grid,
        receiver.wavelength,
        response.responsivity,
        correlated=receiver.correlated_noise,
        physical=receiver.physical_blackbody,
    )
    return Background(
        dc=float(receiver.input_current * response.point.passed),
        blackbody_density=receiver.radiance * overlap / 2,
        laser_density=float(receiver.input_current**2 * response.point.laser_noise / 2),
        detector_density=receiver.detector_noise / 2,
    )


def _responsivity(receiver: Receiver, grid: Grid, lo_angle: float | Floats) -> _Response:
    if isinstance(lo_angle, np.ndarray):
        return _solve(receiver, grid, lo_angle)
    return _solve_once(receiver, grid, lo_angle)


def _solve(receiver: Receiver, grid: Grid, lo_angle: float | Floats) -> _Response:
    lo = lo_wave(receiver, grid, lo_angle)
    if receiver.branches or receiver.lo.distance < math.inf or isinstance(lo_angle, np.ndarray):
        return _under(receiver, grid, lo)
    # One plane wave is equally strong everywhere, so the atoms are the same wherever the horns stand.
    point, responsivity = _under_even_lo(_without_geometry(receiver), grid)
    return _Response(point, responsivity * conjugate_phase(lo))


def _without_geometry(receiver: Receiver, signal_field: float = 0.0) -> Receiver:
    return replace(receiver, lo=Horn(receiver.lo.field), signal=Horn(signal_field), branches=())


@functools.lru_cache(maxsize=4)
def _under_even_lo(receiver: Receiver, grid: Grid) -> _Response:
    return _under(receiver, grid, np.ones_like(grid.z, dtype=complex))


def _under(receiver: Receiver, grid: Grid, lo: Complexes) -> _Response:
    return _response(receiver, OperatingPoint(receiver, grid, receiver.lo_rabi * np.abs(lo)), lo)


def _response(receiver: Receiver, point: OperatingPoint, lo: Complexes) -> _Response:
    dc = receiver.input_current * point.passed[..., None, None]
    return _Response(point, -receiver.rabi_per_field * dc * point.weight * conjugate_phase(lo))


# Beat, noise and every piece of a pattern ask again for an LO that stands still.
_solve_once = functools.lru_cache(maxsize=4)(_solve)


def _integral(
    receiver: Receiver,
    weight: Callable[[Grid, float | Floats], Complexes],
    lo_angle: ArrayLike | None,
    signal_angle: ArrayLike | None,
) -> Complexes:
    """The integral of weight x signal wave, where the weight depends on the LO's angle."""
    lo = checked("lo_angle", receiver.lo.angle if lo_angle is None else lo_angle)
    signal = checked("signal_angle", receiver.signal.angle if signal_angle is None else signal_angle)
    grid, cell = grid_for(receiver), receiver.cell
    if receiver.ideal:
        peak = grid.integral(weight(grid, 0.0))
        offset = np.sin(signal) - np.sin(lo)
        return np.asarray(
            peak * amplitude_pattern(offset, receiver.wavelength, cell.length, cell.segments, cell.gap)
        )
    shape = np.broadcast_shapes(lo.shape, signal.shape)
    result = np.empty(shape, dtype=complex).ravel()
    los, signals = np.broadcast_to(lo, shape).ravel(), np.broadcast_to(signal, shape).ravel()
    for piece in grid.pieces(result.size, values_per_node(receiver) if lo.ndim else 1):
        at_lo, at_signal = los[piece] if lo.ndim else float(lo), signals[piece] if signal.ndim else signal
        beating = signal_wave(receiver, grid, at_signal)
        if receiver.polarised_in_plane:
            beating = beating * alignment(receiver, grid, at_lo, at_signal)
        result[piece] = grid.integral(weight(grid, at_lo) * beating)
    return result.reshape(shape)

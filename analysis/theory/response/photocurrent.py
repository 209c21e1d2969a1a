"""The photocurrent and its harmonics without the weak-signal approximation, for the simulated detector."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.theory.arrays import Complexes, Floats, checked
from labctl.analysis.theory.atoms.transmission import OperatingPoint, transmission, values_per_node
from labctl.analysis.theory.constants import CHARGE
from labctl.analysis.theory.grid import Grid
from labctl.analysis.theory.receiver import Receiver
from labctl.analysis.theory.response.aperture import background, background_under
from labctl.analysis.theory.response.fields import (
    FREE_SPACE,
    Surroundings,
    alignment,
    conjugate_phase,
    grid_for,
    lo_wave,
    signal_wave,
)

_NEGLIGIBLE = 1e-12  # of the DC level: rounding noise
# The nearer the two fields are in strength, the more overtones their sum has, in time and along z.
# Up to this ratio of weaker to stronger: samples a period, and the grid's refinement.
_SAMPLING = ((0, 4, 1), (0.05, 16, 1), (0.3, 32, 2), (1, 128, 4))


@dataclass(frozen=True, eq=False)
class Photocurrent:
    """I(t) = Re sum of harmonics[n] exp(j n 2 pi f_beat t), in A. Densities are two-sided, in A^2/Hz."""

    harmonics: Complexes  # the DC level, the beat, and as many overtones as matter
    blackbody_density: float
    shot_density: float
    laser_density: float = 0.0
    detector_density: float = 0.0


def photocurrent(receiver: Receiver, around: Surroundings = FREE_SPACE) -> Photocurrent:
    """Blackbody and laser noise are those under the LO alone."""
    currents, grid, lo, signal = _one_period(receiver, around)
    harmonics = np.fft.rfft(currents)[:-1] / len(currents)
    harmonics[1:] *= 2
    dc = float(harmonics[0].real)
    harmonics[np.abs(harmonics) < _NEGLIGIBLE * dc] = 0
    count = np.flatnonzero(harmonics).max(initial=1) + 1
    if around is FREE_SPACE and not receiver.lagging:
        noise = background(receiver)
    else:
        point = OperatingPoint(receiver, grid, receiver.lo_rabi * np.abs(lo))
        noise = background_under(receiver, point, lo)
        if receiver.lagging and receiver.signal.field:
            harmonics[1:] = _lagged(harmonics[1:], point, -dc * signal * conjugate_phase(lo))
    return Photocurrent(
        harmonics[:count], noise.blackbody_density, CHARGE * dc, noise.laser_density, noise.detector_density
    )


def _lagged(steady: Complexes, point: OperatingPoint, swing: Complexes) -> Complexes:
    """The beat and its overtones from atoms that lag, given those from atoms that follow at once.

    This is exact for a weak signal. A strong one's distortion takes the mean lag of the whole cell.
    """
    integral, still = point.grid.integral, point.steady_weight
    if not still.any():
        return steady
    common = integral(point.weight * still) / integral(still**2)
    common /= max(abs(common), 1)
    lagged = np.asarray(common * steady)
    lagged[0] += integral((point.weight - common * still) * swing)
    return lagged


def transmitted_dc(
    receiver: Receiver, *, probe_detuning: ArrayLike | None = None, coupling_detuning: ArrayLike | None = None
) -> Floats:
    """The DC photocurrent in A over a laser scan: EIT and Autler-Townes spectra.

    Detunings are in rad/s and broadcast. `measured` atoms have no spectrum, so theirs is flat.
    """
    probe, coupling = receiver.probe, receiver.coupling
    probes, couplings = np.broadcast_arrays(
        checked("probe_detuning", probe.detuning if probe_detuning is None else probe_detuning),
        checked("coupling_detuning", coupling.detuning if coupling_detuning is None else coupling_detuning),
    )
    tuned = (
        replace(receiver, probe=replace(probe, detuning=first), coupling=replace(coupling, detuning=second))
        for first, second in zip(probes.ravel().tolist(), couplings.ravel().tolist(), strict=True)
    )
    return np.reshape([_one_period(each, FREE_SPACE)[0].mean() for each in tuned], probes.shape)


def _one_period(receiver: Receiver, around: Surroundings) -> tuple[Floats, Grid, Complexes, Complexes]:
    """The steady photocurrent at evenly spaced phases of the beat, the grid, the LO's wave and the signal."""
    weaker, stronger = sorted((receiver.signal.field, receiver.lo.field))
    depth = weaker / stronger if weaker else 0.0
    phases, refinement = next(sampling for limit, *sampling in _SAMPLING if depth <= limit)
    if receiver.probe.diameter and phases == 16:  # the fourth overtone is below the rings' precision
        phases = 8
    grid = grid_for(receiver, max(refinement, around.refinement))
    wave = lo_wave(receiver, grid, receiver.lo.angle, around) + around.strays(receiver, grid, "lo")
    direct = signal_wave(receiver, grid, receiver.signal.angle, around)
    share = alignment(receiver, grid, receiver.lo.angle, receiver.signal.angle)
    lo, signal_rabi = receiver.lo_rabi * wave, receiver.rabi_per_field * receiver.signal.field
    signal = signal_rabi * (share * direct + around.strays(receiver, grid, "signal"))
    turns = np.exp(1j * math.tau * np.arange(phases) / phases)[:, None, None]
    fields = (np.abs(lo + signal * turns[piece]) for piece in grid.pieces(phases, values_per_node(receiver)))
    if receiver.polarised_in_plane:  # the rest of the signal stands at right angles to the LO
        crossed = signal_rabi * np.abs(direct) * np.sqrt(np.maximum(1 - np.abs(share) ** 2, 0))
        fields = (np.hypot(field, crossed) for field in fields)
    passed = np.concatenate([transmission(receiver, grid, field, np.abs(lo)) for field in fields])
    return receiver.input_current * passed, grid, wave, signal

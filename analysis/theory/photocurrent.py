"""The photocurrent with no expansion in the signal: what a simulated detector sees."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.theory.aperture import background
from labctl.analysis.theory.arrays import Complexes, Floats, checked
from labctl.analysis.theory.constants import CHARGE
from labctl.analysis.theory.fields import grid_for, lo_wave, signal_wave
from labctl.analysis.theory.receiver import Receiver
from labctl.analysis.theory.transmission import transmission

_NEGLIGIBLE = 1e-12  # of the DC level: rounding noise


@dataclass(frozen=True, eq=False)
class Photocurrent:
    """I(t) = Re sum of harmonics[n] exp(j n 2 pi f_beat t), in A. Densities are two-sided, in A^2/Hz."""

    harmonics: Complexes  # the DC level, the beat, and as many overtones as matter
    blackbody_density: float
    shot_density: float


def photocurrent(receiver: Receiver) -> Photocurrent:
    """The atoms follow the beat in their steady state. Blackbody noise is that under the LO alone."""
    weaker, stronger = sorted((receiver.signal.field, receiver.lo.field))
    # The nearer the two fields are in strength, the more overtones their sum has, in time and along z.
    depth = weaker / stronger if weaker else 0.0
    phases, refinement = (16, 1) if depth < 0.05 else (32, 2) if depth < 0.3 else (128, 4)
    grid = grid_for(receiver, refinement)
    lo = receiver.lo_rabi * lo_wave(receiver, grid, receiver.lo.angle)
    signal = (
        receiver.rabi_per_field * receiver.signal.field * signal_wave(receiver, grid, receiver.signal.angle)
    )
    turns = np.exp(1j * math.tau * np.arange(phases) / phases)[:, None, None]
    passed = [
        transmission(receiver, grid, np.abs(lo + signal * turns[p]), np.abs(lo)) for p in grid.pieces(phases)
    ]
    harmonics = np.fft.rfft(receiver.input_current * np.concatenate(passed))[:-1] / phases
    harmonics[1:] *= 2
    dc = float(harmonics[0].real)
    harmonics[np.abs(harmonics) < _NEGLIGIBLE * dc] = 0
    count = np.flatnonzero(harmonics).max(initial=1) + 1
    return Photocurrent(harmonics[:count], background(receiver).blackbody_density, CHARGE * dc)


def transmitted_dc(
    receiver: Receiver, *, probe_detuning: ArrayLike | None = None, coupling_detuning: ArrayLike | None = None
) -> Floats:
    """The DC photocurrent in A over a laser scan: EIT and Autler-Townes spectra. Detunings, in rad/s, broadcast.

    `measured` atoms have no spectrum, so theirs is flat.
    """
    probes, couplings = np.broadcast_arrays(
        checked("probe_detuning", receiver.probe.detuning if probe_detuning is None else probe_detuning),
        checked(
            "coupling_detuning",
            receiver.coupling.detuning if coupling_detuning is None else coupling_detuning,
        ),
    )
    currents = [
        photocurrent(
            replace(
                receiver,
                probe=replace(receiver.probe, detuning=float(probe)),
                coupling=replace(receiver.coupling, detuning=float(coupling)),
            )
        )
        .harmonics[0]
        .real
        for probe, coupling in zip(probes.flat, couplings.flat, strict=True)
    ]
    return np.reshape(currents, probes.shape)

"""Warns where a bench violates an assumption of the theory, and gives the size of the error."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from labctl.analysis.theory.atoms.attenuation import beat_response
from labctl.analysis.theory.planning.lo_maxima import WEAK_SIGNAL, slope_at
from labctl.analysis.theory.receiver import Receiver
from labctl.analysis.theory.response.aperture import background, beat_amplitude, gain
from labctl.analysis.theory.response.fields import grid_for, lo_wave
from labctl.analysis.theory.response.photocurrent import photocurrent
from labctl.analysis.theory.response.plane_waves import grating_lobes
from labctl.analysis.theory.response.sensitivity import decibels, snr
from labctl.analysis.theory.wording import change_in_db, with_prefix

_NOTABLE_DB = 0.25
_NOTABLE_ROLL_OFF_DB = 1.0
_NOTABLE_LAG_DB = 6.0  # where the lag is included, only the loss of half the beat is worth a change
_FAINT_LIGHT = 1e-9  # A; its shot noise is 18 fA/sqrt(Hz), which no fast detector reaches


def caveats(receiver: Receiver) -> tuple[str, ...]:
    """Return a warning for each violated assumption. The errors quoted are for a signal on the beam."""
    aligned = receiver.aligned()
    checks = (
        _faint_light,
        _atom_model,
        _transition,
        _near_field,
        _weak_lo,
        _fast_beat,
        _shared_noise,
        grating_lobe_caveat,
    )
    return tuple(sentence for check in checks for sentence in check(aligned))


def far_field_distance(receiver: Receiver) -> float:
    return 2 * receiver.cell.aperture**2 / receiver.wavelength


def lag_factor(receiver: Receiver) -> float:
    """The beat over that of the steady state: through the cell with `atoms.lag`, else at the entrance."""
    if not receiver.atoms.lag:
        return float(beat_response(receiver, receiver.beat_frequency))
    steady = abs(slope_at(receiver, 0.0))
    return abs(slope_at(receiver, receiver.beat_frequency)) / steady if steady else 1.0


def _snr_change(receiver: Receiver, other: Receiver) -> float:
    """In dB; 0 where there is no SNR to compare with."""
    before = snr(receiver)
    return float(decibels(snr(other)) - decibels(before)) if before else 0.0


def _faint_light(receiver: Receiver) -> Iterator[str]:
    dc = background(receiver).dc
    if 0 < dc < _FAINT_LIGHT and not receiver.detector_noise:
        yield (
            f"Faint light: {dc / receiver.input_current:.2g} of the probe leaves the cell and gives "
            f"{with_prefix(dc, 'A')}, so a real detector's own noise will set the SNR. "
            "Lower cell.density or cell.length, or raise probe.power."
        )


def _atom_model(receiver: Receiver) -> Iterator[str]:
    atoms = receiver.atoms
    if atoms.model == "paper":
        change = _snr_change(receiver, replace(receiver, atoms=replace(atoms, model="thermal")))
        if abs(change) > _NOTABLE_DB:
            yield (
                f'"paper" atoms are at rest. In a thermal vapor the SNR changes by {change_in_db(change)}. '
                'To plan a real bench, set atoms.model to "thermal", or start from the preset "typical".'
            )
    elif atoms.model == "thermal" and not atoms.depletion:
        change = _snr_change(receiver, replace(receiver, atoms=replace(atoms, depletion=True)))
        if abs(change) > _NOTABLE_DB:
            yield (
                "The atoms are taken to see the full probe all along the cell. Its fading changes the SNR "
                f"by {change_in_db(change)}. Set atoms.depletion to true to include that."
            )


def _transition(receiver: Receiver) -> Iterator[str]:
    assumed, actual = receiver.frequency - receiver.rf_detuning / math.tau, receiver.atoms.rf_frequency
    if not math.isclose(assumed, actual, rel_tol=1e-3):
        yield (
            f"lo.frequency and lo.detuning put the RF transition at {assumed / 1e9:.5g} GHz, but the "
            f"dipole is that of one at {actual / 1e9:.5g} GHz. Name the states in atoms.states."
        )


def near_field_change(receiver: Receiver) -> float:
    """What the horns' curved wavefronts do to the gain on the beam, in dB; 0 where that is negligible."""
    change = float(decibels(gain(replace(receiver.aligned(), branches=()))))
    return change if abs(change) > _NOTABLE_DB else 0.0


def _near_field(receiver: Receiver) -> Iterator[str]:
    if change := near_field_change(receiver):
        yield (
            "Near field: the horns' curved wavefronts change the gain on the beam by "
            f"{change_in_db(change)}, which is included. "
            f"The far field starts at {far_field_distance(receiver):.3g} m. "
            "Equal lo.distance and signal.distance refocus the beam."
        )


def _weak_lo(receiver: Receiver) -> Iterator[str]:
    linear = beat_amplitude(receiver)
    if not linear:
        return
    change = 2 * float(decibels(abs(photocurrent(receiver).harmonics[1]) / linear))
    # Branches of the LO can cancel somewhere along the cell.
    weakest = np.abs(lo_wave(receiver, grid_for(receiver), receiver.lo.angle)).min() * receiver.lo.field
    ratio = receiver.signal.field / weakest if weakest else math.inf
    if ratio > WEAK_SIGNAL * (1 + 1e-9):
        yield (
            f"Weak LO: the signal is {ratio:.2g} of the LO's field where that is weakest, and the real beat "
            f"differs by {change_in_db(change)} from the linear one given here. "
            "Lower signal.field or raise lo.field."
        )
    elif abs(change) > _NOTABLE_DB and math.isfinite(change):  # -inf: the beat is lost in rounding
        yield (
            f"Strong signal: the real beat differs by {change_in_db(change)} from the linear one given here. "
            "Lower signal.field."
        )


def _fast_beat(receiver: Receiver) -> Iterator[str]:
    if receiver.atoms.model == "measured":
        return
    stronger = "coupling.power" if receiver.coupling.diameter else "coupling.rabi_frequency"
    if receiver.atoms.lag:
        if (loss := 2 * float(decibels(lag_factor(receiver)))) < -_NOTABLE_LAG_DB:
            yield (
                f"Fast beat: at {abs(receiver.beat_frequency) / 1e3:.4g} kHz the atoms' lag changes the beat "
                f"by {change_in_db(loss)}, which is included. "
                f"To win that back, lower signal.beat_frequency to within the bandwidth, or raise {stronger}."
            )
        return
    beats = receiver.beat_frequency * np.geomspace(1e-4, 1, 41)
    change = 2 * decibels(beat_response(receiver, beats))
    followed = np.abs(change) <= _NOTABLE_ROLL_OFF_DB
    if not followed[-1]:
        limit = float(f"{abs(beats[max(int(followed.argmin()) - 1, 0)]):.2g}")
        yield (
            f"Fast beat: at {abs(beats[-1]) / 1e3:.4g} kHz the atoms' response differs by "
            f"{change_in_db(change[-1])} from the steady state used here. "
            f"Keep signal.beat_frequency below about {limit / 1e3:g} kHz, or raise {stronger}."
        )


def _shared_noise(receiver: Receiver) -> Iterator[str]:
    if receiver.cell.segments > 1 and not receiver.correlated_noise:
        change = _snr_change(receiver, replace(receiver, correlated_noise=True))
        if abs(change) > _NOTABLE_DB:
            yield (
                f"The segments share their blackbody noise, which changes the SNR by {change_in_db(change)}. "
                'Set noise.segments to "correlated" to include that.'
            )


def grating_lobe_caveat(receiver: Receiver) -> Iterator[str]:
    angles = grating_lobes(receiver)
    if angles.size:
        levels = decibels(gain(receiver.idealised(), signal_angle=angles))
        yield (
            f"Grating lobes: {angles.size}, the highest {levels.max():.1f} dB at "
            f"{math.degrees(angles[levels.argmax()]):.1f} deg, so a signal's angle can be ambiguous. "
            f"A pitch below {receiver.wavelength * 50:.3g} cm has none at any LO angle."
        )

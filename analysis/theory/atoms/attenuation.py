"""The probe's attenuation chi (1/m) and its derivative in the RF Rabi frequency, for each atom model."""

import math

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.errors import InputError
from labctl.analysis.theory.arrays import Complexes, Floats, checked
from labctl.analysis.theory.atoms.beams import rays
from labctl.analysis.theory.atoms.master_equation import Drive, coherence, modulation_response
from labctl.analysis.theory.constants import BOLTZMANN, HBAR, PERMITTIVITY
from labctl.analysis.theory.receiver import Atoms, Receiver

RELATIVE_STEP = 1e-4  # of central differences, which are then good to about 1e-8
_WEAKEST_PROBE = 10.0  # rad/s: far below any saturation, and it keeps rho_12 / probe defined


def drive_at_entrance(receiver: Receiver) -> Drive:
    """The lasers where the probe enters, and the LO horn's field at the middle of the aperture."""
    probe, coupling = receiver.probe, receiver.coupling
    return Drive(
        probe.rabi, coupling.rabi, receiver.lo_rabi, probe.detuning, coupling.detuning, receiver.rf_detuning
    )


def cross_section(atoms: Atoms, drive: Drive, temperature: float) -> Floats:
    """chi over the density, in m^2, for `paper` or `thermal` atoms."""
    probe = np.maximum(checked("probe", drive.probe, least=0), _WEAKEST_PROBE)
    if has_closed_form(atoms, drive):
        decay, coupling, rf = atoms.decay[0], np.asarray(drive.coupling), checked("rf", drive.rf)
        two_level = decay**2 + 2 * probe**2
        ladder = decay * rf**2 / (two_level * rf**2 + 2 * probe**2 * (coupling**2 + probe**2))
        absorption = np.where(coupling == 0, decay / two_level, ladder)
    else:
        absorption = coherence(atoms, drive._replace(probe=probe), temperature).imag / probe
    sides = side_cross_section(atoms, probe, drive.probe_detuning, temperature)
    return np.asarray(line_strength(atoms) * absorption + sides)


def side_cross_section(atoms: Atoms, probe: ArrayLike, detuning: ArrayLike, temperature: float) -> Floats:
    """The other hyperfine lines' part of the cross-section.

    They pump atoms into the other ground level, and only transit brings new ones, so they bleach early.
    """
    total = np.zeros(np.broadcast_shapes(np.shape(probe), np.shape(detuning)))
    if not (atoms.side_lines and atoms.transit and atoms.model == "thermal"):
        return total
    from scipy.special import voigt_profile

    decay, half_width = atoms.decay[0], atoms.decay[0] / 2 + atoms.transit
    doppler = math.tau / atoms.probe_wavelength * math.sqrt(BOLTZMANN * temperature / atoms.mass)
    for line in atoms.side_lines:
        dwell = (2 + line.leak * decay / atoms.transit) / (decay + atoms.transit)
        widening = np.sqrt(1 + line.strength * np.square(probe) * dwell / (2 * half_width))
        profile = voigt_profile(np.subtract(detuning, line.offset), doppler, half_width * widening)
        total += line.strength * math.pi / 2 * profile / widening
    return line_strength(atoms) * total


def cross_section_response(atoms: Atoms, drive: Drive, temperature: float, frequency: ArrayLike) -> Complexes:
    """The cross-section's phasors under `modulation_response`'s four modulations, all in m^2 for each rad/s.

    The second is for a change of the probe's Rabi frequency. The side lines follow at once.
    """
    probe = np.maximum(checked("probe", drive.probe, least=0), _WEAKEST_PROBE)
    drive = drive._replace(probe=probe)
    response = line_strength(atoms) / probe * modulation_response(atoms, drive, temperature, frequency)
    response[1] -= line_strength(atoms) * coherence(atoms, drive, temperature).imag / probe**2
    step, detuning = RELATIVE_STEP * atoms.decay[0], np.asarray(drive.probe_detuning)
    for sign in (-1, 1):
        stronger = side_cross_section(atoms, probe * (1 + sign * RELATIVE_STEP), detuning, temperature)
        response[1] += sign * stronger / (2 * RELATIVE_STEP * probe)
        response[2] += (
            sign * side_cross_section(atoms, probe, detuning + sign * step, temperature) / (2 * step)
        )
    return np.asarray(response)


def has_closed_form(atoms: Atoms, drive: Drive) -> bool:
    detunings = (drive.probe_detuning, drive.coupling_detuning, drive.rf_detuning)
    return atoms.model == "paper" and all(np.ndim(value) == 0 and value == 0 for value in detunings)


def measured_values(receiver: Receiver) -> tuple[float, float]:
    """chi and slope of `measured` atoms. Without coupling laser or LO nothing responds to the signal."""
    atoms = receiver.atoms
    assert atoms.attenuation is not None and atoms.slope is not None
    return atoms.attenuation, atoms.slope if receiver.coupling.rabi and receiver.lo.field else 0.0


def attenuation_and_slope(receiver: Receiver) -> tuple[float, float]:
    """chi in 1/m and d(chi)/d(RF Rabi frequency) in s/m, where the probe enters, as means over its beam."""
    if receiver.atoms.model == "measured":
        return measured_values(receiver)
    step, (shares, probe, coupling) = RELATIVE_STEP * receiver.lo_rabi, rays(receiver)
    rf = receiver.lo_rabi + step * np.array([[-1], [0], [1]])
    drive = drive_at_entrance(receiver)._replace(probe=probe, coupling=coupling, rf=rf)
    sections = cross_section(receiver.atoms, drive, receiver.cell.temperature)
    below, at, above = receiver.cell.density * sections @ shares
    return float(at), float((above - below) / (2 * step)) if step and receiver.coupling.rabi else 0.0


def dynamic_slope(receiver: Receiver, beat_frequency: ArrayLike) -> Complexes:
    """The slope, in s/m, that a beat of this frequency meets where the probe enters."""
    cell, (shares, probe, coupling) = receiver.cell, rays(receiver)
    drive = drive_at_entrance(receiver)._replace(probe=probe, coupling=coupling)
    beats = checked("beat_frequency", beat_frequency)[..., None]
    response = cross_section_response(receiver.atoms, drive, cell.temperature, beats)[0]
    return np.asarray(cell.density * response @ shares)


def beat_response(receiver: Receiver, beat_frequency: ArrayLike) -> Floats:
    """The beat's amplitude at this frequency over that in the steady state; 1 where there is no beat."""
    _, steady = attenuation_and_slope(receiver)
    moving = np.abs(dynamic_slope(receiver, beat_frequency))
    return np.asarray(moving / abs(steady) if steady else np.ones_like(moving))


def line_strength(atoms: Atoms) -> float:
    """Turns Im rho_12 over the probe's Rabi frequency into a cross-section."""
    if atoms.model == "measured":
        raise InputError('"measured" atoms have no master equation. Set atoms.model to "thermal" or "paper".')
    # The paper's formula lacks the 2 that makes a weak probe's cross-section 3 lambda^2 / (2 pi).
    squared = (
        atoms.cycling_dipole**2 if atoms.model == "paper" else 2 * atoms.ground_share * atoms.probe_dipole**2
    )
    return math.tau / atoms.probe_wavelength * squared / (PERMITTIVITY * HBAR)

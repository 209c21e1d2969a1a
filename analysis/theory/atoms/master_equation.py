"""The four-level ladder's master equation, as 15 real linear equations, and its thermal steady state."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.theory.arrays import Complexes, Floats, checked
from labctl.analysis.theory.atoms.doppler import maxwell_average
from labctl.analysis.theory.atoms.doppler_scan import SHORTEST_SCAN, average_along_scan
from labctl.analysis.theory.constants import BOLTZMANN
from labctl.analysis.theory.receiver import Atoms

# The unknowns: real and imaginary part of each coherence, rho_12 first, then the populations of 2, 3 and 4.
_UNKNOWNS, _REAL_12, _IMAG_12, _REAL_13, _IMAG_13 = 15, 0, 1, 2, 3
_DETUNINGS = (3, 4, 5)  # their places in `Drive`
_SYSTEMS_AT_ONCE = 2048
_NO_FIELD = 1e-30  # rad/s; far weaker fields underflow, and leave the equations singular


class Drive(NamedTuple):
    """Rabi frequencies and detunings in rad/s. Arrays broadcast."""

    probe: ArrayLike
    coupling: ArrayLike
    rf: ArrayLike
    probe_detuning: ArrayLike = 0.0
    coupling_detuning: ArrayLike = 0.0
    rf_detuning: ArrayLike = 0.0


def coherence(atoms: Atoms, drive: Drive, temperature: float) -> Complexes:
    """The steady rho_12, averaged over velocity. `paper` atoms rest, and only their level 2 decays."""
    rates = _rates(atoms, drive)
    shift = _doppler_shift(atoms, temperature)
    flat = rates.reshape(-1, rates.shape[-1])
    means = _along_scan(flat, shift)
    open_rows = np.flatnonzero(np.isnan(means[:, 0]))
    for start in range(0, open_rows.size, _SYSTEMS_AT_ONCE):
        part = open_rows[start : start + _SYSTEMS_AT_ONCE]
        means[part] = maxwell_average(*_system(flat[part]), shift, [_REAL_12, _IMAG_12]).real
    return (means[:, 0] + 1j * means[:, 1]).reshape(rates.shape[:-1])


def sideband_response(atoms: Atoms, drive: Drive, temperature: float, beat_frequency: ArrayLike) -> Complexes:
    """The phasor of Im rho_12 for each rad/s of a weak signal `beat_frequency` Hz above the LO.

    `drive` holds single values. At zero frequency this is the derivative by the RF Rabi frequency.
    """
    beats = checked("beat_frequency", beat_frequency)
    [steady], [source] = _system(_rates(atoms, drive).reshape(1, -1))
    # One sideband swings the RF field's amplitude and its phase.
    swing = _generators()[2] - 1j * _real_form(_commutator(1j * (_ket_bra(3, 2) - _ket_bra(2, 3)) / 2))
    # The steady state drives the response, so both are solved as one system of twice the size.
    scale, zero = atoms.decay[0], np.zeros_like(steady)
    matrices = np.array(
        [
            np.block(
                [[steady, zero], [scale * swing[:, :-1], steady - 1j * math.tau * beat * np.eye(_UNKNOWNS)]]
            )
            for beat in beats.flat
        ]
    )
    sources = np.tile(np.concatenate([source, np.zeros(_UNKNOWNS)]), (beats.size, 1))
    shift = np.kron(np.eye(2), _doppler_shift(atoms, temperature))
    mean = maxwell_average(matrices, sources, np.asarray(shift, dtype=float), [_UNKNOWNS + _IMAG_12])
    return np.asarray(mean.reshape(beats.shape) / scale)


def _along_scan(rates: Floats, shift: Floats) -> Floats:
    """rho_12's two parts where the systems differ in one detuning alone; NaN for those left to solve."""
    unsolved = np.full((len(rates), 2), np.nan)
    if len(rates) < SHORTEST_SCAN or not shift.any():
        return unsolved
    varied = (rates != rates[0]).any(axis=0)
    if varied.sum() != 1 or (column := int(varied.argmax())) not in _DETUNINGS:
        return unsolved
    scan, places = np.unique(rates[:, column], return_inverse=True)
    if scan.size < SHORTEST_SCAN:
        return unsolved
    [matrix], [source] = _system(np.where(varied, 0, rates[:1]))
    step = _generators()[column, :, :-1]
    # The narrow lines belong to the atoms in two-photon resonance, for which rho_13 does not turn.
    turning = (_REAL_13, _IMAG_13)
    follow = -step[turning] / shift[turning] if shift[turning] else 0.0
    return average_along_scan(matrix, step, source, shift, [_REAL_12, _IMAG_12], scan, follow)[places]


def _rates(atoms: Atoms, drive: Drive) -> Floats:
    """The factor of each of `_generators`, along the last axis."""
    values = [checked(name, value) for name, value in drive._asdict().items()]
    lossless = atoms.model == "paper"
    second, third, fourth = (atoms.decay[0], 0.0, 0.0) if lossless else atoms.decay
    # A level that no field reaches stays empty. Letting it decay makes that the only steady state.
    no_coupling, no_rf = np.abs(values[1]) < _NO_FIELD, np.abs(values[2]) < _NO_FIELD
    decay = [second, np.where(no_coupling, second, third), np.where(no_coupling | no_rf, second, fourth)]
    broadening = [0.0, 0.0] if lossless else [atoms.transit, atoms.dephasing]
    factors: list[Any] = [*values, *decay, *broadening]
    return np.stack(np.broadcast_arrays(*factors), axis=-1)


def _system(rates: Floats) -> tuple[Floats, Floats]:
    generators = _generators()
    rows = (rates @ generators.reshape(len(generators), -1)).reshape(-1, _UNKNOWNS, _UNKNOWNS + 1)
    return rows[..., :-1], -rows[..., -1]


def _doppler_shift(atoms: Atoms, temperature: float) -> Floats:
    """What the most probable speed adds to the matrix. The lasers run against each other."""
    checked("temperature", temperature, least=0)
    speed = 0.0 if atoms.model == "paper" else math.sqrt(2 * BOLTZMANN * temperature / atoms.mass)
    probe, coupling = _generators()[3:5, :, :-1]
    return np.asarray(
        math.tau * speed * (coupling / atoms.coupling_wavelength - probe / atoms.probe_wavelength)
    )


@functools.cache
def _generators() -> Floats:
    """d(unknowns)/dt for a unit of each field of `Drive`, the three decays, transit and dephasing."""
    couplings = [(_ket_bra(level, level + 1) + _ket_bra(level + 1, level)) / 2 for level in range(3)]
    detunings = [-np.diag(np.arange(4) > level).astype(complex) for level in range(3)]
    terms = [_commutator(hamiltonian) for hamiltonian in couplings + detunings]
    terms += [_dissipator(_ket_bra(lower, upper)) for lower, upper in ((0, 1), (1, 2), (0, 3))]
    terms.append(np.sum([_dissipator(_ket_bra(0, level)) for level in range(4)], axis=0))
    terms.append(2 * _dissipator(_ket_bra(2, 2) + _ket_bra(3, 3)))
    return np.array([_real_form(term) for term in terms])


def _ket_bra(row: int, column: int) -> Complexes:
    matrix = np.zeros((4, 4), dtype=complex)
    matrix[row, column] = 1
    return matrix


def _commutator(hamiltonian: Complexes) -> Complexes:
    return np.asarray(-1j * (np.kron(hamiltonian, np.eye(4)) - np.kron(np.eye(4), hamiltonian.T)))


def _dissipator(jump: Complexes) -> Complexes:
    loss = jump.T @ jump  # every jump here is real
    return np.asarray(np.kron(jump, jump) - (np.kron(loss, np.eye(4)) + np.kron(np.eye(4), loss)) / 2)


def _real_form(superoperator: Complexes) -> Floats:
    """15 rows by 16 columns; the last column multiplies the trace, which is 1."""
    basis = []
    for row, column in itertools.combinations(range(4), 2):
        upper, lower = _ket_bra(row, column), _ket_bra(column, row)
        basis += [upper + lower, 1j * (upper - lower)]
    basis += [_ket_bra(level, level) - _ket_bra(0, 0) for level in (1, 2, 3)] + [_ket_bra(0, 0)]
    to_matrix = np.reshape(basis, (16, 16)).T
    return np.asarray(np.linalg.solve(to_matrix, superoperator @ to_matrix).real[:-1].round(12))

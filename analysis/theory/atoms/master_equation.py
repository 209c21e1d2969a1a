"""The four-level ladder's master equation, as 15 real linear equations, and its thermal steady state."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.theory.arrays import Complexes, Floats, checked
from labctl.analysis.theory.atoms.doppler import maxwell_average, maxwell_response
from labctl.analysis.theory.atoms.doppler_scan import SHORTEST_SCAN, average_along_scan
from labctl.analysis.theory.constants import BOLTZMANN
from labctl.analysis.theory.receiver import Atoms

# The unknowns: real and imaginary part of each coherence, rho_12 first, then the populations of 2, 3 and 4.
_UNKNOWNS, _REAL_12, IMAG_12, _REAL_13, _IMAG_13 = 15, 0, 1, 2, 3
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
    rates = rate_factors(atoms, drive)
    shift = doppler_shift(atoms, temperature)
    flat = rates.reshape(-1, rates.shape[-1])
    means = _along_scan(flat, shift)
    open_rows = np.flatnonzero(np.isnan(means[:, 0]))
    for start in range(0, open_rows.size, _SYSTEMS_AT_ONCE):
        part = open_rows[start : start + _SYSTEMS_AT_ONCE]
        means[part] = maxwell_average(*linear_system(flat[part]), shift, [_REAL_12, IMAG_12]).real
    return (means[:, 0] + 1j * means[:, 1]).reshape(rates.shape[:-1])


def modulation_response(atoms: Atoms, drive: Drive, temperature: float, frequency: ArrayLike) -> Complexes:
    """The phasor of Im rho_12 for each rad/s of a weak modulation at `frequency` Hz. Arrays broadcast.

    Along the first axis: a signal that far above the LO, the probe's Rabi frequency, the probe's detuning
    and the coupling laser's. At zero frequency these are the steady state's derivatives.
    """
    rates, turning = rate_factors(atoms, drive), math.tau * checked("beat_frequency", frequency)
    shape = np.broadcast_shapes(rates.shape[:-1], turning.shape)
    rates = np.broadcast_to(rates, (*shape, rates.shape[-1])).reshape(-1, rates.shape[-1])
    turning, shift = np.broadcast_to(turning, shape).ravel(), doppler_shift(atoms, temperature)
    parts = (slice(start, start + _SYSTEMS_AT_ONCE) for start in range(0, len(rates), _SYSTEMS_AT_ONCE))
    means = [
        maxwell_response(*linear_system(rates[at]), shift, turning[at], _swings(), IMAG_12) for at in parts
    ]
    return np.concatenate(means).T.reshape(-1, *shape)


@functools.cache
def _swings() -> Complexes:
    probe, _, rf, probe_detuning, coupling_detuning = generators()[:5]
    # One sideband swings the RF field's amplitude and its phase.
    sideband = rf - 1j * _real_form(_commutator(1j * (_ket_bra(3, 2) - _ket_bra(2, 3)) / 2))
    return np.array([sideband, probe, probe_detuning, coupling_detuning])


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
    [matrix], [source] = linear_system(np.where(varied, 0, rates[:1]))
    step = generators()[column, :, :-1]
    # The narrow lines belong to the atoms in two-photon resonance, for which rho_13 does not turn.
    turning = (_REAL_13, _IMAG_13)
    follow = -step[turning] / shift[turning] if shift[turning] else 0.0
    return average_along_scan(matrix, step, source, shift, [_REAL_12, IMAG_12], scan, follow)[places]


def rate_factors(atoms: Atoms, drive: Drive) -> Floats:
    """The factor of each of `generators`, along the last axis."""
    values = [checked(name, value) for name, value in drive._asdict().items()]
    lossless = atoms.model == "paper"
    second, third, fourth = (atoms.decay[0], 0.0, 0.0) if lossless else atoms.decay
    # A level that no field reaches stays empty. Letting it decay makes that the only steady state.
    no_coupling, no_rf = np.abs(values[1]) < _NO_FIELD, np.abs(values[2]) < _NO_FIELD
    decay = [second, np.where(no_coupling, second, third), np.where(no_coupling | no_rf, second, fourth)]
    broadening = [0.0] * 3 if lossless else [atoms.transit, atoms.dephasing, atoms.own_dephasing]
    factors: list[Any] = [*values, *decay, *broadening]
    return np.stack(np.broadcast_arrays(*factors), axis=-1)


def linear_system(rates: Floats) -> tuple[Floats, Floats]:
    terms = generators()
    rows = (rates @ terms.reshape(len(terms), -1)).reshape(-1, _UNKNOWNS, _UNKNOWNS + 1)
    return rows[..., :-1], -rows[..., -1]


def doppler_shift(atoms: Atoms, temperature: float) -> Floats:
    """What the most probable speed adds to the matrix. The lasers run against each other."""
    checked("temperature", temperature, least=0)
    speed = 0.0 if atoms.model == "paper" else math.sqrt(2 * BOLTZMANN * temperature / atoms.mass)
    probe, coupling = generators()[3:5, :, :-1]
    return np.asarray(
        math.tau * speed * (coupling / atoms.coupling_wavelength - probe / atoms.probe_wavelength)
    )


@functools.cache
def generators() -> Floats:
    """d(unknowns)/dt for a unit of each field of `Drive`, the three decays, transit and both dephasings."""
    couplings = [(_ket_bra(level, level + 1) + _ket_bra(level + 1, level)) / 2 for level in range(3)]
    detunings = [-np.diag(np.arange(4) > level).astype(complex) for level in range(3)]
    terms = [_commutator(hamiltonian) for hamiltonian in couplings + detunings]
    terms += [_dissipator(_ket_bra(lower, upper)) for lower, upper in ((0, 1), (1, 2), (0, 3))]
    terms.append(np.sum([_dissipator(_ket_bra(0, level)) for level in range(4)], axis=0))
    terms.append(2 * _dissipator(_ket_bra(2, 2) + _ket_bra(3, 3)))
    terms.append(2 * (_dissipator(_ket_bra(2, 2)) + _dissipator(_ket_bra(3, 3))))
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

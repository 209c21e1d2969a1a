"""The thermal cross-section together with its derivatives by every rate, from one eigenproblem a point.

The steady state and its adjoint are both sums of t / (1 + t rate) over the same rates, where t is the
velocity. So the Doppler average of their product, which holds every derivative, has a closed form too.
"""

import math

import numpy as np

from labctl.analysis.theory.arrays import Complexes, Floats
from labctl.analysis.theory.atoms.attenuation import line_strength
from labctl.analysis.theory.atoms.master_equation import (
    IMAG_12,
    Drive,
    doppler_shift,
    generators,
    linear_system,
    rate_factors,
)
from labctl.analysis.theory.receiver import Atoms

BY = (*Drive._fields, "transit", "dephasing", "own_dephasing")
_GENERATORS = [0, 1, 2, 3, 4, 5, 9, 10, 11]  # those of `BY`
_SAME_RATE = 1e-6


def cross_section_gradient(atoms: Atoms, drive: Drive, temperature: float) -> tuple[Floats, Floats]:
    """The ladder's cross-section in m^2, and along a last axis its derivatives by each of `BY`."""
    factors = rate_factors(atoms, drive)
    matrix, source = linear_system(factors.reshape(-1, factors.shape[-1]))
    shift = doppler_shift(atoms, temperature)
    moving = np.flatnonzero(shift.any(axis=0))
    inverse = np.linalg.inv(matrix)
    at_rest, pull = inverse @ source[..., None], inverse @ shift[:, moving]
    rates, modes = np.linalg.eig(pull[:, moving])
    shapes = pull @ modes
    responses = np.linalg.solve(modes, inverse[:, moving])

    # A row for the atoms at rest, and one for each t / (1 + t rate). The last unknown is the trace.
    state = np.zeros((len(matrix), 1 + moving.size, source.shape[1] + 1), dtype=complex)
    state[:, 0, :-1], state[:, 0, -1] = at_rest[..., 0], 1
    state[:, 1:, :-1] = -(responses @ source[..., None]) * shapes.mT
    adjoint = np.concatenate([inverse[:, None, IMAG_12], -shapes[:, IMAG_12, :, None] * responses], axis=1)
    averaged = _mean_products(rates.astype(complex)) @ state
    terms = generators()[_GENERATORS].reshape(len(BY), -1)
    gradient = -(adjoint.mT @ averaged).real.reshape(len(matrix), -1) @ terms.T

    probe = factors[..., 0].ravel()
    value = averaged[:, 0, IMAG_12].real * line_strength(atoms) / probe
    gradient *= (line_strength(atoms) / probe)[:, None]
    gradient[:, 0] -= value / probe
    return value.reshape(factors.shape[:-1]), gradient.reshape(*factors.shape[:-1], len(BY))


def _mean_products(rates: Complexes) -> Complexes:
    """The Maxwell averages of all products of two among 1 and each t / (1 + t rate)."""
    from scipy.special import wofz

    pole = -1 / rates
    side = np.where(pole.imag < 0, -1, 1)
    dispersion = 1j * math.sqrt(math.pi) * side * wofz(side * pole)  # the mean of 1 / (t - pole)
    rest = 1 + pole * dispersion
    single = -pole * rest
    square = pole**2 * (rest + pole * (dispersion - 2 * pole * rest))
    apart = rates[:, None, :] - rates[:, :, None]
    same = np.abs(apart) <= _SAME_RATE * np.abs(rates)[:, None]
    products = np.ones((len(rates), rates.shape[1] + 1, rates.shape[1] + 1), dtype=complex)
    products[:, 0, 1:] = products[:, 1:, 0] = single
    products[:, 1:, 1:] = np.where(
        same, square[:, None], (single[:, :, None] - single[:, None, :]) / np.where(same, 1, apart)
    )
    return products

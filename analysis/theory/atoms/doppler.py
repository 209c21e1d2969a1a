"""Exact Doppler averaging of a linear system whose matrix is linear in the atoms' velocity.

The solution is a rational function of velocity, so one small eigenproblem and the Faddeeva function replace
the integral (Nagib and Walker, Phys. Rev. Research 7, 033076).
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.theory.arrays import Complexes, Floats

Numbers = NDArray[Any]  # real for a steady state, complex for a response

# Where eigenvalues coincide, the partial fractions grow and cancel. Beyond this ratio too few digits remain.
_MOST_CANCELLATION = 1e5


def maxwell_average(matrix: Numbers, source: Numbers, shift: Floats, wanted: list[int]) -> Complexes:
    """The mean of x[wanted], where (matrix + t shift) x = source and t has the density exp(-t^2)/sqrt(pi).

    `matrix` is (systems, n, n) and `source` (systems, n). `shift` must act on the wanted unknowns.
    """
    if not shift.any():
        return np.asarray(np.linalg.solve(matrix, source[..., None])[:, wanted, 0], dtype=complex)
    coupling, at_rest, rows = reduce_to_moving(matrix, source, shift, wanted)
    rates, shares = partial_fractions(coupling, at_rest, rows)
    terms = shares * _mean_lorentzian(rates)[:, None]
    mean = np.asarray(terms.sum(axis=-1), dtype=complex)
    sound = np.abs(terms).sum(axis=(1, 2)) <= _MOST_CANCELLATION * np.abs(mean).sum(axis=1)
    for system in np.flatnonzero(~sound):
        mean[system] = _integrate(coupling[system], at_rest[system], rates[system])[rows]
    return mean


def reduce_to_moving(
    matrix: Numbers, source: Numbers, shift: Floats, wanted: list[int]
) -> tuple[Numbers, Numbers, Numbers]:
    """(1 + t coupling) x = at_rest in the unknowns that feel the velocity, and the wanted ones' rows."""
    moving = np.flatnonzero(shift.any(axis=0))
    columns = np.broadcast_to(shift[:, moving], (*source.shape, moving.size))
    solved = np.linalg.solve(matrix, np.concatenate([source[..., None], columns], axis=-1))
    return solved[:, moving, 1:], solved[:, moving, :1], np.searchsorted(moving, wanted)


def partial_fractions(coupling: Numbers, at_rest: Numbers, rows: Numbers) -> tuple[Numbers, Numbers]:
    """The rates and the shares for which x[rows] is the sum of share / (1 + t rate)."""
    rates, modes = np.linalg.eig(coupling)
    try:
        amounts = np.linalg.solve(modes, at_rest)[..., 0]
    except np.linalg.LinAlgError:
        amounts = np.full(rates.shape, np.nan)
    return rates, modes[:, rows] * amounts[:, None]


def _mean_lorentzian(rates: Numbers) -> Complexes:
    """The mean of 1 / (1 + t rate)."""
    from scipy.special import wofz

    still = np.abs(rates) < 1e-9
    pole = -1 / np.where(still, 1j, rates)
    pole = np.where(pole.imag < 0, -pole, pole)  # the density is even, and w needs the upper half plane
    return np.where(still, 1, -1j * math.sqrt(math.pi) * pole * wofz(pole))


def _integrate(coupling: Numbers, at_rest: Numbers, rates: Numbers) -> Numbers:
    """The same mean by Gauss quadrature, on panels that halve towards every pole."""
    reach = 7.0  # exp(-49) of the atoms are faster
    edges = [np.arange(-reach, reach + 0.5)]
    for pole in -1 / rates[np.abs(rates) > 1 / reach]:
        steps = max(abs(pole.imag), 1e-12) * 2.0 ** np.arange(-1, 41)
        edges += [pole.real + side * steps[steps < 2] for side in (-1, 1)]
    panels = np.unique(np.clip(np.concatenate(edges), -reach, reach))
    nodes, weights = np.polynomial.legendre.leggauss(10)
    half = np.diff(panels)[:, None] / 2
    speeds = (panels[:-1, None] + half * (1 + nodes)).ravel()
    values = np.linalg.solve(np.eye(len(rates)) + speeds[:, None, None] * coupling, at_rest)[..., 0]
    return np.asarray((half * weights).ravel() * np.exp(-(speeds**2)) @ values / math.sqrt(math.pi))

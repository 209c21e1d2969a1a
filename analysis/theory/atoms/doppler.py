"""Exact Doppler averaging of a linear system whose matrix is linear in the atoms' velocity.

The solution is a rational function of velocity, so one small eigenproblem and the Faddeeva function replace
the integral (Nagib and Walker, Phys. Rev. Research 7, 033076).
"""

import contextlib
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.theory.arrays import Complexes, Floats

Numbers = NDArray[Any]  # real for a steady state, complex for a response

# Where eigenvalues coincide, the partial fractions grow and cancel. Beyond this ratio too few digits remain.
_MOST_CANCELLATION = 1e5
_MOST_PAIR_CANCELLATION = 1e7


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


def maxwell_response(
    matrix: Floats, source: Floats, shift: Floats, turning: Floats, swings: Complexes, wanted: int
) -> Complexes:
    """The mean phasor of x[wanted], by system and swing, when a weak term turns at `turning` rad/s.

    x obeys dx/dt = (matrix + t shift) x - source. Each of `swings` adds itself times (x, 1) to that.
    """
    size = len(shift)
    turned = matrix - 1j * turning[:, None, None] * np.eye(size)
    mean = np.full((len(matrix), len(swings)), np.nan, dtype=complex)
    if shift.any():
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            mean = _response_by_poles(matrix, turned, source, shift, swings, wanted)
    # Where poles coincide, the steady state and the response are solved as one system of twice the size.
    scale, both = np.abs(matrix).max(), np.asarray(np.kron(np.eye(2), shift), dtype=float)
    for column, swing in enumerate(swings):
        if (rows := np.flatnonzero(np.isnan(mean[:, column]))).size:
            below = np.broadcast_to(scale * swing[:, :-1], turned[rows].shape)
            matrices = np.block([[matrix[rows], 0 * below], [below, turned[rows]]])
            sources = np.hstack(np.broadcast_arrays(source[rows], -scale * swing[:, -1]))
            mean[rows, column] = maxwell_average(matrices, sources, both, [size + wanted])[:, 0] / scale
    return mean


def _response_by_poles(
    matrix: Floats, turned: Numbers, source: Floats, shift: Floats, swings: Complexes, wanted: int
) -> Complexes:
    """NaN where the partial fractions cancel too far."""
    moving = np.flatnonzero(shift.any(axis=0))
    # The steady state is at_rest - the sum of t pull / (1 + t rate).
    inverse = np.linalg.inv(matrix)
    at_rest, coupling = inverse @ source[..., None], inverse @ shift[:, moving]
    rates, modes = np.linalg.eig(coupling[:, moving])
    pulls = coupling @ modes * np.linalg.solve(modes, at_rest[:, moving]).swapaxes(1, 2)
    # The wanted row of the turned system's inverse is the sum of row / (1 + t turned_rate).
    turned_inverse = np.linalg.inv(turned)[:, moving]
    turned_rates, modes = np.linalg.eig(turned_inverse @ shift[:, moving])
    rows = modes[:, np.searchsorted(moving, wanted), :, None] * np.linalg.solve(modes, turned_inverse)
    first, second = _mean_lorentzian(turned_rates)[..., None], _mean_lorentzian(rates)[:, None]
    apart = turned_rates[..., None] - rates[:, None]
    swung = rows[:, None] @ swings
    still = (swung[..., :-1] @ at_rest[:, None] + swung[..., -1:]) * first[:, None]
    pairs = swung[..., :-1] @ pulls[:, None] / apart[:, None]
    mean = (pairs * (second - first)[:, None]).sum(axis=(2, 3)) - still.sum(axis=(2, 3))
    largest = (np.abs(pairs) * np.abs(first)[:, None]).sum(axis=(2, 3)) + np.abs(still).sum(axis=(2, 3))
    # A swing that has no effect, such as a detuning on resonance, is judged by the others.
    sound = largest <= _MOST_PAIR_CANCELLATION * np.abs(mean).max(axis=1, keepdims=True)
    return np.where(sound, mean, np.nan)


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

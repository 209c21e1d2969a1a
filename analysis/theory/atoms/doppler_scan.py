"""Fast Doppler averaging along a scan, without an eigenproblem at every point.

The solution of (matrix + x step + t shift) u = source is P / Q, two polynomials in the scanned x and the
velocity t. A few eigenproblems fix them on each piece of the scan. What is left for each point is to polish
the roots of Q and to add up the residues. Polynomials have the axes (power of t, Q then each P, point).
"""

import math

import numpy as np
from numpy.polynomial import chebyshev

from labctl.analysis.theory.arrays import Complexes, Floats
from labctl.analysis.theory.atoms.doppler import Numbers, partial_fractions, reduce_to_moving

SHORTEST_SCAN = 200  # points; fewer are solved faster one by one
_PIECES = 6
_MOST_STEPS = 10
_TOLERANCE = 1e-7  # of the estimated relative error; the real one is mostly a hundred times smaller


def average_along_scan(
    matrix: Floats,
    step: Floats,
    source: Floats,
    shift: Floats,
    wanted: list[int],
    scan: Floats,
    follow: float,
) -> Floats:
    """`maxwell_average` at each x of a strictly rising `scan`; NaN where this way is not accurate enough.

    The polynomials are written around the velocity `follow` x. Narrow lines keep their digits only near it.
    """
    step = (step + follow * shift).round(12)
    each = math.ceil(scan.size / _PIECES)
    order = np.linspace(0, scan.size - 1, _PIECES * each).round().astype(int).reshape(_PIECES, each)
    low, high = scan[order[:, :1]], scan[order[:, -1:]]
    middles, halves = (high + low) / 2, (high - low) / 2
    # With one node more than the degree in x needs, the last coefficient is rounding noise alone.
    degree = int(step.any(axis=0).sum())
    unit = chebyshev.chebpts1(degree + 2)
    nodes = (middles + halves * unit).ravel()
    means = np.full((scan.size, len(wanted)), np.nan)
    with np.errstate(all="ignore"):  # whatever goes wrong ends as NaN
        at_nodes, node_roots = _polynomials(matrix + nodes[:, None, None] * step, source, shift, wanted)
        by_piece = at_nodes.reshape(*at_nodes.shape[:2], _PIECES, unit.size)
        series = by_piece @ np.linalg.inv(chebyshev.chebvander(unit, degree + 1)).T
        noise = np.abs(series[..., -1]) + 4 * np.finfo(float).eps * np.abs(by_piece).max(axis=-1)
        # A piece that fails at most of its own nodes is not worth the work.
        trial = _sum_residues(at_nodes, noise.repeat(unit.size, axis=-1), node_roots, follow * nodes)
        good = np.isfinite(trial[0]).reshape(_PIECES, -1).mean(axis=1) > 0.3
        if not good.any():
            return means
        points = scan[order[good]]
        basis = chebyshev.chebvander((points - middles[good]) / halves[good], degree)
        polynomials = np.concatenate(
            [
                series[:, :, piece, :-1] @ values.T
                for piece, values in zip(good.nonzero()[0], basis, strict=True)
            ],
            axis=-1,
        )
        guesses = np.array([np.interp(points.ravel(), nodes, root) for root in node_roots])
        roots = _polish(polynomials[:, 0], guesses)
        found = _sum_residues(
            polynomials, noise[..., good].repeat(each, axis=-1), roots, follow * points.ravel()
        )
    means[order[good].ravel()] = found.T
    return means


def _polynomials(
    matrices: Floats, source: Floats, shift: Floats, wanted: list[int]
) -> tuple[Floats, Complexes]:
    """The polynomials of each system, and the roots of its Q in the upper half plane."""
    sources = np.broadcast_to(source, matrices.shape[:2])
    rates, shares = partial_fractions(*reduce_to_moving(matrices, sources, shift, wanted))
    count = rates.shape[1]
    polynomials = np.zeros((count + 1, 1 + len(wanted), len(matrices)), dtype=complex)
    signs, logs = np.linalg.slogdet(matrices)
    polynomials[0, 0] = signs * np.exp(logs - logs.mean())
    for rate, share in zip(rates.T, shares.T, strict=True):  # adds share / (1 + t rate) to P / Q
        added = polynomials[:, :1] * share
        polynomials[1:] += rate * polynomials[:-1]
        polynomials[:, 1:] += added
    # Atoms of every velocity have a steady state, so no root is real, and they come in conjugate pairs.
    roots = -1 / rates.T.astype(complex)
    upper = np.take_along_axis(roots, roots.imag.argsort(axis=0)[count // 2 :], axis=0)
    return polynomials.real, np.sort(upper, axis=0)


def _polish(denominator: Floats, roots: Complexes) -> Complexes:
    """The upper roots by Weierstrass's iteration; NaN where it does not settle."""
    polished = np.full_like(roots, np.nan)
    monic, active = (denominator / denominator[-1]).astype(complex), np.arange(roots.shape[1])
    for _ in range(_MOST_STEPS):
        change = _evaluate(monic, roots) / _distance_product(roots)
        roots = roots - change
        # It converges quadratically, so a step this small leaves an error of its square.
        done = (np.abs(change) <= 1e-5 * np.abs(roots.imag)).all(axis=0)
        if done.any():
            polished[:, active[done]] = roots[:, done]
            active, roots, monic = active[~done], roots.compress(~done, axis=1), monic.compress(~done, axis=1)
        if not active.size:
            break
    return np.where(polished.imag < 0, polished.conj(), polished)


def _distance_product(roots: Complexes) -> Complexes:
    """For each root, the product of its distances to the others and to all conjugates."""
    count, twice = len(roots), np.concatenate([roots, roots])
    mirrored = twice.conj()
    product = roots - mirrored[:count]
    for offset in range(1, count):
        product *= roots - twice[offset : offset + count]
        product *= roots - mirrored[offset : offset + count]
    return np.asarray(product)


def _sum_residues(polynomials: Floats, noise: Floats, roots: Complexes, origin: Floats) -> Floats:
    """The mean of each P / Q; NaN where the `noise` in the coefficients could spoil it."""
    from scipy.special import wofz

    slopes = polynomials[-1, 0] * _distance_product(roots)
    weights = 2j * math.sqrt(math.pi) * wofz(origin + roots) / slopes  # twice, for the conjugate root
    numerators = _evaluate(polynomials[:, 1:, None], roots)
    means = (numerators * weights).real.sum(axis=1)
    sizes = np.abs(roots)
    in_q, in_p = _evaluate(noise[:, 0], sizes), _evaluate(noise[:, 1:].sum(axis=1), sizes)
    drift = in_q / np.abs(slopes) / roots.imag  # of each root, in widths of its line
    error = (np.abs(weights) * (in_p + np.abs(numerators).sum(axis=0) * drift)).sum(axis=0)
    return np.where(error <= _TOLERANCE * np.abs(means).sum(axis=0), means, np.nan)


def _evaluate(coefficients: Numbers, at: Numbers) -> Numbers:
    """Horner's rule in place; numpy's polyval makes two new arrays at every step."""
    total: Numbers = coefficients[-1] * at + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total *= at
        total += coefficient
    return total

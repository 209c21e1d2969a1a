"""Estimates the receiver's gain drift from repeated reference readings."""

import numpy as np
from numpy.polynomial.legendre import legvander

from labctl.analysis.theory.arrays import Floats

HIGHEST_DEGREE = 5
WORTH_A_TERM = 6.0  # in chi-square, which chance gives one time in seventy


def follow_drift(times: Floats, levels: Floats, sigmas: Floats, at: Floats) -> tuple[Floats, Floats]:
    """The level at the times `at`, and its relative error. Both are NaN where there is no reading.

    The log of the level is the simplest polynomial that the readings allow, a line at least. Joining the
    readings would instead copy the noise of each into all points near it. `sigmas` are NaN when unknown.
    """
    usable = levels > 0
    times, levels, sigmas = times[usable], levels[usable], sigmas[usable]
    if not times.size:
        return np.full(at.shape, np.nan), np.full(at.shape, np.nan)
    known = bool(np.all(sigmas > 0))
    weights = levels / sigmas if known else np.ones(times.size)
    middle, half = (times.max() + times.min()) / 2, np.ptp(times) / 2 or 1.0

    def solve(degree: int) -> tuple[float, Floats, Floats]:
        design = legvander((times - middle) / half, degree) * weights[:, None]
        inverse = np.asarray(np.linalg.pinv(design), float)
        coefficients = inverse @ (np.log(levels) * weights)
        return float(np.sum((design @ coefficients - np.log(levels) * weights) ** 2)), coefficients, inverse

    lowest = min(1, times.size - 1)
    degrees = range(lowest, max(lowest, min(HIGHEST_DEGREE, times.size - 2) * known) + 1)
    squares, coefficients, inverse = min(
        map(solve, degrees), key=lambda fit: fit[0] + WORTH_A_TERM * fit[1].size
    )
    # What the curve does not follow between the readings is an error of every point.
    scatter = squares / max(times.size - coefficients.size, 1)
    unfollowed = max(scatter - 3, 0) / np.mean(weights**2) if known else scatter
    # Past the last reading of a run that was cut short, a polynomial soon runs wild.
    reach = 1 + 2 / max(times.size - 1, 1)
    basis = legvander(np.clip((at - middle) / half, -reach, reach), coefficients.size - 1)
    variance = np.sum((basis @ inverse) ** 2, axis=1) * (max(scatter, 1) if known else scatter) + unfollowed
    return np.exp(basis @ coefficients), np.sqrt(variance)

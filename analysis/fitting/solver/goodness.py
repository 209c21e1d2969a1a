"""Goodness-of-fit tests on the residuals: their size, their correlation, and isolated outliers."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from labctl.analysis.fitting.model.problem import Solution
from labctl.analysis.fitting.model.readings import Mask
from labctl.analysis.theory.arrays import Floats

FALSE_ALARM = 0.003  # of each test, on data that follow the model
_COMMON_ERROR = 0.02  # allowed in all of the given uncertainties at once
FEWEST_FOR_STRUCTURE = 12
_FEWEST_FOR_OUTLIERS = 15
_MOST_OUTLIERS = 0.1


@dataclass(frozen=True)
class Goodness:
    """The results of the goodness-of-fit tests. A p-value is None where its test cannot be made."""

    degrees_of_freedom: int
    reduced_chi_square: float | None  # None where the noise was estimated from the same residuals
    chi_square_p: float | None
    correlation: float  # between residuals that are neighbours in angle
    structure_p: float | None

    @property
    def too_large(self) -> bool:
        return self.chi_square_p is not None and self.chi_square_p < FALSE_ALARM

    @property
    def structured(self) -> bool:
        return self.structure_p is not None and self.structure_p < FALSE_ALARM

    @property
    def failed(self) -> bool:
        return self.too_large or self.structured

    @property
    def dispersion(self) -> float:
        """By how much a misfit exaggerates differences in likelihood."""
        return self.reduced_chi_square if self.too_large and self.reduced_chi_square else 1.0


def assess(solution: Solution) -> Goodness:
    problem, freedom = solution.problem, solution.degrees_of_freedom
    residuals = solution.residuals()[problem.used]
    count, total = residuals.size, float(residuals @ residuals)
    reduced = chi_square_p = structure_p = None
    if freedom > 0 and not solution.free[problem.layout.index("noise")]:
        reduced = total / freedom
        effective = 1 / (1 / freedom + 2 * _COMMON_ERROR**2)
        chi_square_p = float(special.chdtrc(effective, effective * reduced))
    total = max(total, 0.1 * count)  # residuals far below the least noise are rounding, not structure
    correlation = float(residuals[1:] @ residuals[:-1]) / total
    if count >= FEWEST_FOR_STRUCTURE:
        # Next neighbours show a narrow misfit; the sum over many lags shows a wide and shallow one.
        lags = max(3, count // 30)
        running = np.concatenate([np.zeros(lags), np.cumsum(np.concatenate([[0], residuals]))])
        wide = float(residuals @ (running[lags:-1] - running[: -lags - 1])) / total / math.sqrt(lags)
        structure_p = min(1.0, 2 * float(special.ndtr(-max(correlation, wide) * math.sqrt(count))))
    return Goodness(freedom, reduced, chi_square_p, correlation, structure_p)


def unexplained(solution: Solution) -> float:
    """The share of the amplitudes' variance that the model misses, of the part that is not random."""
    problem = solution.problem
    power, _, log_noise, _ = problem.predict(solution.x[None])
    amplitude = problem.readings.amplitude[problem.used]
    miss = amplitude - np.sqrt(power + problem.law.floor(log_noise) / 2)[0, problem.used]
    return float(miss[1:] @ miss[:-1] / (amplitude.size * amplitude.var() + 1e-300))


def lone_outliers(residuals: Floats, *, least_scale: float) -> Mask:
    """Residuals far beyond the rest and beyond their neighbours. A run of them is a misfit, not outliers."""
    size, count = np.abs(residuals), residuals.size
    limit = -special.ndtri(FALSE_ALARM / (2 * count))
    if count < _FEWEST_FOR_OUTLIERS or size.max() < limit * least_scale:
        return np.zeros(count, dtype=bool)
    padded = np.concatenate([size[4:2:-1], size, size[-4:-6:-1]])
    around = np.sort([padded[:-4], padded[1:-3], padded[3:-1], padded[4:]], axis=0)[2]
    scale = max(least_scale, 1.4826 * float(np.median(size)))
    lone = (size > limit * scale) & (size > 2.5 * around)
    return np.asarray(lone & (size > np.sort(size * lone)[-int(_MOST_OUTLIERS * count) - 1]))

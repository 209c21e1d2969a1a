"""What the fitted atoms predict: the best LO field, the slope there and the bandwidth, with error bars."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from labctl.analysis.estimate import Estimate
from labctl.analysis.spectroscopy.model import RATES, by_rates
from labctl.analysis.spectroscopy.solution import Solution
from labctl.analysis.spectroscopy.vapor import FINE, transmission
from labctl.analysis.theory.atoms.attenuation import drive_at_entrance
from labctl.analysis.theory.planning.eit_line import bandwidth
from labctl.analysis.theory.planning.lo_maxima import (
    LoMaxima,
    LoMaximum,
    describe,
    lo_maxima,
    plausible,
    steady_maxima,
    under_even_lo,
)
from labctl.analysis.theory.receiver import Receiver

_STEP = 0.05  # in the logarithm of the field
_SIGMAS = 2
_NEAR = 10  # times the lower maximum's field
_KNOWN = 0.04  # a relative error that leaves 1 dB at three sigma


@dataclass(frozen=True)
class Forecast:
    maxima: LoMaxima
    field: Estimate  # V/m
    slope: Estimate  # 1/(V/m)
    level_sigma: float  # of the best field over the field for a unit of the levels, relative
    bandwidth: float | None

    @property
    def best(self) -> LoMaximum:
        return self.maxima.recommended

    @property
    def advice(self) -> str:
        return describe(self.maxima)


def forecast(solution: Solution, receiver: Receiver) -> Forecast:
    """`receiver` has the fitted rates, and the detunings at which it will work."""
    changes = [_changes(solution, receiver, field) for field, _ in steady_maxima(receiver)]
    worse = [_worse(solution, receiver, of_slope) for _, of_slope in changes]
    maxima = lo_maxima(receiver, [*worse, *plausible(receiver, calibrated=True)])
    # The lower maximum hangs on slow processes that a split line does not show, so a spectrum must test it.
    fields = [solution.model.rf_rabi(solution.values, index) for index in range(len(solution.curves))]
    tested = min(filter(None, fields)) / receiver.rabi_per_field < _NEAR * maxima.maxima[0].field
    lower_is_known = tested and max(map(solution.sigma, changes[0])) < _KNOWN
    maxima = replace(maxima, trusts_lower=lower_is_known)
    best = maxima.recommended
    of_field, of_slope = changes[maxima.maxima.index(best)]
    field_doubt, slope_doubt = _against_rivals(solution, receiver, best)
    return Forecast(
        maxima,
        Estimate(best.field, best.field * math.hypot(solution.sigma(of_field), field_doubt)),
        Estimate(best.slope, abs(best.slope) * math.hypot(solution.sigma(of_slope), slope_doubt)),
        math.hypot(solution.sigma(of_field | {"rf": -1}), field_doubt),
        bandwidth(under_even_lo(receiver, best.field)),
    )


def _against_rivals(solution: Solution, receiver: Receiver, best: LoMaximum) -> tuple[float, float]:
    """The relative errors that rival fits add to the field and to the slope."""

    @functools.cache
    def same_maximum(rival: Solution) -> tuple[float, float]:
        found = steady_maxima(rival.model.receiver(rival.values, receiver))
        return min(found, key=lambda each: abs(math.log(each[0] / best.field)))

    return (
        solution.doubt(1, lambda rival: same_maximum(rival)[0] / best.field),
        solution.doubt(1, lambda rival: same_maximum(rival)[1] / best.slope),
    )


def _changes(
    solution: Solution, receiver: Receiver, field: float
) -> tuple[dict[str, float], dict[str, float]]:
    """The derivatives of a maximum's log field, and of its log slope, by `RATES`."""
    fields = field * np.exp(_STEP * (np.arange(4) - 1.5))
    drive = drive_at_entrance(receiver)._replace(rf=receiver.rabi_per_field * fields)
    passed, by = transmission(receiver, drive, FINE)
    below, at, above = np.diff(passed) / np.diff(fields)
    of_field, of_slope = {}, {}
    for name, slopes in by_rates(solution.values, by).items():
        change = np.diff(slopes) / np.diff(fields)
        of_field[name] = float(-_STEP * (change[2] - change[0]) / 2 / (below - 2 * at + above))
        of_slope[name] = float(change[1] / at)
    return of_field, of_slope


def _worse(solution: Solution, receiver: Receiver, of_slope: dict[str, float]) -> Receiver:
    """The bench whose rates, within their joint error, weaken this slope most."""
    names = list(solution.priors)
    direction = solution.covariance @ [of_slope.get(name, 0.0) for name in names]
    steps = dict(zip(names, -_SIGMAS * direction / solution.sigma(of_slope), strict=True))
    moved = {name: solution.values[name] + min(max(steps[name], -2), 2) for name in RATES}
    moved["own_share"] = min(max(moved["own_share"], 0), 1)
    return solution.model.receiver(moved, receiver)

"""Averages the fit over the levels of stray paths and wander, each weighted by how well it explains the data.

A stray path inside the main lobe shifts the beam and leaves almost no residual. Its likely size follows
from the paths that do show.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from labctl.analysis.fitting.model.problem import NO_COLUMNS, Solution
from labctl.analysis.fitting.room.least_squares import FLAWS, LeastSquares, Scatter
from labctl.analysis.fitting.room.linearised import Linearised
from labctl.analysis.fitting.room.surroundings import (
    JITTERS,
    STEP_DB,
    STRAY_LEVELS_DB,
    WANDERS,
    Surroundings,
    same_room,
)
from labctl.analysis.fitting.solver.goodness import assess
from labctl.analysis.theory.arrays import Floats
from labctl.analysis.theory.glass import end_wave_power

_POWERS = np.append(0.0, 10 ** (STRAY_LEVELS_DB / 10))
_UPPER_EDGES_DB = np.append(STRAY_LEVELS_DB[0] - STEP_DB, STRAY_LEVELS_DB) + STEP_DB / 2
_NEGLIGIBLE = 7.0  # in log probability below the best level
_FAINTEST = 0.02  # of the noise in one lobe: weaker stray paths count as none
_GLASS_ON_LENGTH = 0.015  # one sigma: solutions of Maxwell's equations put lengths off by up to 2.6 %
_FEWEST_PATHS = 3
_MOST_ROUNDS = 4
_SETTLED = 0.5  # standard errors
_MOST_SCORING_STEPS = 6
_SAME_PLACE = math.radians(1.0)  # the signal's horn must move further for its stray paths to change


class Level(NamedTuple):
    """A size in dB, or an upper limit on one that does not stand out from the noise."""

    db: float
    is_limit: bool


class _Rung(NamedTuple):
    fit: LeastSquares
    log_weights: Floats  # for each wander
    scatter_errors: Floats


class RoomFit:
    """`solution`, which knows only noise, with the room allowed for.

    `x` and `covariance` hold all coordinates. `plain_covariance` is that without a room, by the same
    method, so that their difference is the room's alone.
    """

    def __init__(
        self, solution: Solution, surroundings: Surroundings, groups: Sequence[Sequence[int]]
    ) -> None:
        self.solution, self.surroundings, self._groups = solution, surroundings, groups
        problem, layout = solution.problem, solution.problem.layout
        self.glass = _glass_power(solution, surroundings)
        self._stray_prior, self._log_wander_prior = (
            surroundings.stray_prior(),
            np.log(surroundings.wander_prior()),
        )
        # In readings without any noise, the fit has put it on its lower bound, where it must stay.
        noise_is_free = bool((solution.free & (solution.x > layout.lower))[layout.slots["noise"]].all())
        sweeps = problem.readings.sweeps
        # Without uncertainties, the LO's paths cannot be told from noise.
        self._free_scatter = np.array([not noise_is_free, True, True, *[noise_is_free] * sweeps])
        self._least_scatter = np.zeros(FLAWS)
        unbiased = problem.used.sum() / max(solution.degrees_of_freedom, 1) if noise_is_free else 1.0

        self.model = Linearised(problem, solution.x, solution.free, groups)
        plain = LeastSquares(self.model, 0.0, Scatter(noise=(unbiased,) * sweeps))
        self.plain_covariance = self._spread_out(plain.covariances[0])
        start = self._first_level(plain)
        self._climb(start, self._with_likely_jitter(start, plain.scatter))
        if assess(solution).failed:
            self.x = self._follow()
        else:  # the likelihood uses the nulls better than least squares, so only the room's pull is added
            pull = self._moved(*self._average()) - self._moved(plain.steps[0], plain.covariances[0])
            self.x = self._nudged(pull)
        crowding = self.best.covariance_from_crowding(int(self._weights[self._best].argmax()))
        self.covariance = self._spread_out(self._average()[1] + self._for_few_paths() + crowding)
        self.from_glass = np.zeros(self.x.size)  # variances, beyond what its end waves explain
        if self.glass and layout.segments == 1 and solution.free[length := layout.index("length")]:
            self.from_glass[length] = (2 * _GLASS_ON_LENGTH * self.x[length]) ** 2  # of the length's square
            self.covariance += np.diag(self.from_glass)
        if noise_is_free:
            noise = np.log(np.array(self.best.scatter.noise) / unbiased) / 2
            self.x = layout.changed(self.x, noise=self.x[layout.slots["noise"]] + noise)

    @property
    def best(self) -> LeastSquares:
        return self._rungs[self._best].fit

    @functools.cached_property
    def wander(self) -> float:
        """The rms of the gain's wander, averaged over its likely values."""
        return math.sqrt(self._weights.sum(axis=0) @ WANDERS**2)

    @functools.cached_property
    def mean_strays(self) -> float:
        return float(self._weights.sum(axis=1) @ _POWERS)

    def chance_within(self, level_db: float) -> float:
        """The probability that the signal's stray paths are no stronger."""
        return float(np.interp(level_db, _UPPER_EDGES_DB, self._cumulative))

    def _quantile(self, chance: float) -> float:
        rising = self._cumulative + 1e-12 * np.arange(_POWERS.size)
        return float(np.interp(chance, rising, _UPPER_EDGES_DB))

    @functools.cached_property
    def stray_paths(self) -> Level:
        """The signal's, or the LO's where those are clearly the stronger."""
        seen = self._quantile(0.5) - self._quantile(0.025) < 12 and self._cumulative[0] < 0.025
        # The limit is at 95 %, given that there are stray paths at all.
        signal = Level(self._quantile(0.5 if seen else 0.95 + 0.05 * self._cumulative[0]), not seen)
        if self.least_lo_paths > 10 ** (signal.db / 10):
            return Level(10 * math.log10(self.best.scatter.lo_paths), False)
        return signal

    @property
    def least_lo_paths(self) -> float:
        """Three standard errors below their estimate."""
        return float(self.best.scatter.lo_paths - 3 * self._rungs[self._best].scatter_errors[0])

    @functools.cached_property
    def _excess(self) -> tuple[float, float]:
        """The mean square of the misses beyond noise, over that of the pattern; and its standard error."""
        model = self.model
        log_noise = model.log_noise + np.log(self.best.scatter.noise)[model.sweep] / 2
        clean = model.without_room(log_noise)
        # From the law's own scale to amplitudes.
        to_amplitude = 1 / (2 * clean.gain * np.sqrt(model.power + np.sqrt(clean.noise) / clean.gain / 2))
        miss, noise = (clean.observed - clean.mean) * to_amplitude, clean.noise * to_amplitude**2
        excess = float(miss @ miss - noise.sum())
        if self._free_scatter[FLAWS]:  # a fitted noise takes up a misfit, but not its likeness in neighbours
            excess = max(excess, float(miss[1:] @ miss[:-1]))
        total = model.beam.sum() + 1e-300
        return excess / total, math.sqrt(2 * noise @ noise) / total

    @property
    def departure(self) -> Level:
        excess, error = self._excess
        if excess > 2 * error:
            return Level(10 * math.log10(excess), False)
        return Level(10 * math.log10(max(excess, 0) + 2 * error), True)

    def allowed(self, tolerance_db: float) -> float:
        """The share of the field's power that the room and both horns' waves in the glass may have."""
        return 10 ** (tolerance_db / 10) + 2 * self.glass

    def exceeds(self, tolerance_db: float) -> bool:
        """Whether the readings rule out a room that is no worse."""
        allowed, (excess, error) = self.allowed(tolerance_db), self._excess
        excess -= self.best.scatter.flicker  # random scatter has no shape to test
        return (
            self.chance_within(tolerance_db) < 0.05 or max(self.least_lo_paths, excess - 3 * error) > allowed
        )

    def _first_level(self, plain: LeastSquares) -> int:
        """From the likeness of neighbouring misses. Also finds the weakest level that matters."""
        model = self.model
        variance = plain.moments.gain**2 * 2 * model.beam * model.collected / plain.variance
        lobes = 1 + np.ptp(model.problem.readings.sine_range) * model.problem.layout.aperture(model.x)
        in_lobe = variance.sum() / lobes / len(self._groups) + 1e-300
        self._faintest = int(np.clip(np.searchsorted(_POWERS, _FAINTEST / in_lobe), 1, _POWERS.size - 2))
        miss = plain.miss / np.sqrt(plain.variance)
        level = (miss[1:] @ miss[:-1]) / (variance.sum() + 1e-300)
        return int(np.clip(np.searchsorted(_POWERS, level), self._faintest, _POWERS.size - 2))

    def _with_likely_jitter(self, level: int, scatter: Scatter) -> Scatter:
        """Jitter on a few steep points can hide in the noise. Its mean over likely values sets a floor."""
        fit = self._rung(level, scatter).fit
        jitters = np.minimum(JITTERS, fit.most_jitter)
        log_weights = np.log(self.surroundings.jitter_prior()) + fit.jitter_evidence(jitters)
        self._least_scatter[1] = special.softmax(log_weights) @ jitters**2
        return fit.scatter._replace(jitter=max(fit.scatter.jitter, self._least_scatter[1]))

    def _follow(self) -> Floats:
        """Linearise afresh where the room puts the optimum, for as long as that fits better."""
        for _ in range(_MOST_ROUNDS):
            step, covariance = self._average()
            x, before = self._moved(step, covariance), dict(vars(self))
            moved = (x - self.model.x)[self.model.parameters]
            if (np.abs(moved) <= _SETTLED * np.sqrt(np.diag(covariance))).all():
                return x
            self.model = Linearised(self.solution.problem, x, self.solution.free, self._groups)
            self._climb(self._best, self.best.scatter)
            if not self.evidence > before["evidence"] - _NEGLIGIBLE:
                vars(self).update(before)
                break
        return self.model.x

    def _nudged(self, pull: Floats) -> Floats:
        """As much of the pull as the likelihood stays quadratic for."""
        solution, columns = self.solution, self.model.parameters
        information = solution.problem.expand(solution.x[None], columns).information[0]
        shares = 0.5 ** np.arange(4)
        trials = solution.problem.layout.clip(solution.x + shares[:, None] * pull)
        rises = solution.problem.expand(trials, NO_COLUMNS).cost - solution.cost
        within = rises < 1 + shares**2 * (pull[columns] @ information @ pull[columns])
        return np.asarray(trials[within.argmax()]) if within.any() else solution.x

    def _climb(self, start: int, scatter: Scatter) -> None:
        """Try levels upward and downward from `start`, until they have become unlikely."""
        self._rungs: dict[int, _Rung] = {}
        below = [*range(start - 1, self._faintest - 1, -1), 0] if start else []
        for levels in ([start], range(max(start + 1, self._faintest), _POWERS.size), below):
            scatter, top = self._rungs[start].fit.scatter if self._rungs else scatter, -math.inf
            for level in levels:
                self._rungs[level] = rung = self._rung(level, scatter)
                scatter, height = rung.fit.scatter, rung.log_weights.max()
                top = max(other.log_weights.max() for other in self._rungs.values())
                if height < top - _NEGLIGIBLE and not self._may_rise(level, levels):
                    break
        log_weights = np.full((_POWERS.size, WANDERS.size), -math.inf)
        for level, rung in self._rungs.items():
            log_weights[level] = rung.log_weights
        self.evidence = float(special.logsumexp(log_weights))
        self._weights = np.exp(log_weights - self.evidence)
        self._best = int(self._weights.sum(axis=1).argmax())
        by_level = self._weights.sum(axis=1)
        by_level[: self._faintest] = by_level[0] * self._stray_prior[: self._faintest] / self._prior(0)
        self._cumulative = np.cumsum(by_level)

    def _may_rise(self, level: int, onward: Sequence[int]) -> bool:
        """Whether a later level is so much likelier beforehand that it could still count."""
        later = [self._prior(other) for other in list(onward)[list(onward).index(level) + 1 :]]
        top = max(rung.log_weights.max() for rung in self._rungs.values())
        gain = math.log(max(later, default=1e-300) / self._prior(level))
        return bool(self._rungs[level].log_weights.max() + gain > top - _NEGLIGIBLE)

    def _prior(self, level: int) -> float:
        return float(self._stray_prior[level] if level else self._stray_prior[: self._faintest].sum())

    def _rung(self, level: int, scatter: Scatter) -> _Rung:
        for _ in range(_MOST_SCORING_STEPS):
            fit = LeastSquares(self.model, _POWERS[level] + self.glass, scatter, wall=self.glass > 0)
            log_weights = fit.evidence + self._log_wander_prior + math.log(self._prior(level))
            better, errors = fit.better_scatter(
                int(log_weights.argmax()), self._free_scatter, self._least_scatter
            )
            if (np.abs(better.vector() - scatter.vector()) <= _SETTLED * errors).all():
                break
            scatter = better
        lo_paths = fit.scatter.lo_paths - errors[0]
        return _Rung(fit, log_weights + same_room(_POWERS[level] + self.glass, lo_paths), errors)

    def _average(self) -> tuple[Floats, Floats]:
        weights = np.concatenate([self._weights[level] for level in self._rungs])
        steps = np.concatenate([rung.fit.steps for rung in self._rungs.values()])
        within = np.concatenate([rung.fit.covariances for rung in self._rungs.values()])
        mean = weights @ steps
        return mean, np.tensordot(weights, within, 1) + (weights * (steps - mean).T) @ (steps - mean)

    def _for_few_paths(self) -> Floats:
        """The covariance to add because the paths are few, which gives the errors heavy tails.

        The sum of n paths is taken as Student's t with 2 n degrees of freedom.
        """
        added = np.zeros((self.model.parameters.size,) * 2)
        for level, rung in self._rungs.items():
            weights = self._weights[level]
            if level and weights.sum() > 1e-3:
                share = _POWERS[level] / (_POWERS[level] + self.glass)
                added += weights.sum() * share * rung.fit.covariance_from_strays(int(weights.argmax()))
        return added / (_FEWEST_PATHS - 1)

    def _moved(self, step: Floats, covariance: Floats) -> Floats:
        """Where the length meets a limit, the other parameters stop with it."""
        layout, x, columns = self.solution.problem.layout, self.model.x.copy(), self.model.parameters
        x[columns] += step
        length = layout.index("length")
        for place in np.flatnonzero(columns == length):
            longest = layout.aperture(x) ** 2 if layout.segments > 1 else math.inf  # no overlap
            allowed = max(min(x[length], longest, layout.upper[length]), layout.lower[length])
            x[columns] += covariance[place] / covariance[place, place] * (allowed - x[length])
        x[columns] = np.clip(
            x[columns], *(self.model.x[columns] + side * self.model.reach for side in (-1, 1))
        )
        return layout.clip(x)

    def _spread_out(self, covariance: Floats) -> Floats:
        whole = np.zeros((self.solution.x.size,) * 2)
        whole[np.ix_(self.model.parameters, self.model.parameters)] = covariance
        return whole


def fit_room(solution: Solution, surroundings: Surroundings) -> RoomFit:
    """Sweeps with the signal's horn in one place meet the same stray paths, unless they clearly do not."""
    layout, sweeps = solution.problem.layout, solution.problem.readings.sweeps
    angles = np.arcsin(np.resize(solution.x[layout.slots["angle"]], sweeps))
    order = np.argsort(angles)
    groups = np.split(order, 1 + np.flatnonzero(np.diff(angles[order]) > _SAME_PLACE))
    shared = RoomFit(solution, surroundings, [group.tolist() for group in groups])
    if len(groups) == sweeps:
        return shared
    apart = RoomFit(solution, surroundings, [[sweep] for sweep in range(sweeps)])
    return apart if apart.evidence > shared.evidence + _NEGLIGIBLE else shared


def _glass_power(solution: Solution, surroundings: Surroundings) -> float:
    """The tube's ends launch waves along the cell, which act as stray paths do."""
    if surroundings.glass is None:
        return 0.0
    layout = solution.problem.layout
    angle = float(np.arcsin(np.abs(solution.x[layout.slots["angle"]]).max()))
    return float(end_wave_power(*surroundings.glass, layout.wavelength, angle))

"""Generalised least squares at one level of the signal's stray paths, for every level of wander.

The covariance is a diagonal plus a term of low rank, so the cost is linear in the number of readings.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from labctl.analysis.fitting.model.noise import Moments
from labctl.analysis.fitting.room.linearised import Block, Linearised
from labctl.analysis.fitting.room.surroundings import WANDERS
from labctl.analysis.theory.arrays import Floats

FLAWS = 3  # the entries of a `Scatter` before its noise
_MOST_FLICKER = 0.2
_WALL_LOSS = 0.25  # one sigma of the gain at 90 deg: a tube passes 0.6 to 1 of the field at 60 deg
_SIGNIFICANT = 1.5  # standard errors, below which a scatter that may be absent is taken to be
_LO_PATHS_TURN_IN = math.radians(1.0)  # on an arc of 1 m at 7 GHz
_MOST_JITTER = math.radians(0.5)
_MOST_JITTER_IN_LOBES = 0.15  # more would pass a misfit of a narrow beam


class Scatter(NamedTuple):
    """What differs from one reading to the next, as variances."""

    lo_paths: float = 0.0  # the LO's stray paths, which turn in phase within a degree
    jitter: float = 0.0  # rad^2
    flicker: float = 0.0  # of the gain. The LO's stray paths cause it too, as they change the absorption.
    noise: tuple[float, ...] = ()  # for each sweep, over that of the fit without a room

    def vector(self) -> Floats:
        return np.array([*self[:FLAWS], *self.noise])


class _Factored(NamedTuple):
    """The inverse of a block's covariance is diag(1 / variance) - spread spread^T."""

    block: Block
    spread: Floats
    weighted: Floats  # that inverse times the block's slopes and misses


class LeastSquares:
    """`steps`, `covariances` and `evidence` have one entry for each of `WANDERS`."""

    def __init__(self, model: Linearised, strays: float, scatter: Scatter, *, wall: bool = False) -> None:
        self.model, self.strays, self.scatter, self._wall = model, strays, scatter, wall
        self.moments, self.variance = self._moments(scatter.vector())
        step = 1e-3 * np.sqrt(self.variance) / self.moments.gain
        self.slope = (self._moments(scatter.vector(), step)[0].mean - self.moments.mean) / step
        self.miss = self.moments.observed - self.moments.mean
        count = model.slopes.shape[1]
        normal, log_determinant = np.zeros((count + 1, count + 1)), float(np.log(self.variance).sum())
        self._factored = []
        for block in model.blocks:
            rows, places = block.rows, np.append(block.columns, count)
            design = np.column_stack(
                [self.slope[rows, None] * model.slopes[np.ix_(rows, block.columns)], self.miss[rows]]
            )
            spread, log_part = self._spread(block)
            weighted = design / self.variance[rows, None] - spread @ (spread.T @ design)
            normal[np.ix_(places, places)] += design.T @ weighted
            log_determinant += log_part
            self._factored.append(_Factored(block, spread, weighted))
        self._solve(normal, log_determinant)

    def stray_basis(self, block: Block) -> Floats:
        """The covariance of the block's readings from the signal's paths is this times its transpose."""
        filled = self.strays * self.model.collected[block.rows, None]
        parts = [math.sqrt(self.strays) * block.linear, filled * block.square]
        basis = np.hstack([*parts, _WALL_LOSS * self.model.by_wall[block.rows]] if self._wall else parts)
        return np.asarray(self.moments.gain[block.rows, None] * basis)

    def covariance_from_strays(self, wander: int) -> Floats:
        """The part of the parameters' covariance that the signal's paths cause."""
        count = self.model.parameters.size
        total = np.zeros((count, count))
        for block, _, weighted in self._factored if self.strays else ():
            pulls = weighted[:, :-1].T @ self.stray_basis(block)
            shifts = self._covariances[wander][:count, block.columns] @ pulls
            total += shifts @ shifts.T
        return total

    def covariance_from_crowding(self, wander: int) -> Floats:
        """What the parameters' covariance lacks because readings within a degree meet the same LO paths."""
        count, problem = self.model.parameters.size, self.model.problem
        total, sigma = np.zeros((count, count)), np.sqrt(self.scatter_variances()[0])
        places = np.round(problem.readings.angle[problem.used] / _LO_PATHS_TURN_IN)
        for block, _, weighted in self._factored if self.scatter.lo_paths else ():
            shifts = weighted[:, :-1] @ self._covariances[wander][block.columns, :count]
            shifts *= sigma[block.rows, None]
            place = np.unique(places[block.rows], return_inverse=True)[1]
            together = np.zeros((place.max(initial=0) + 1, count))
            np.add.at(together, place, shifts)
            total += together.T @ together - shifts.T @ shifts
        return total

    def scatter_variances(self) -> Floats:
        """Of each reading, from the LO's paths, from jitter and from flicker."""
        return np.asarray(self.moments.gain**2 * self._filling(self.scatter.vector())[1])

    @property
    def most_jitter(self) -> float:
        return min(_MOST_JITTER, _MOST_JITTER_IN_LOBES / self.model.problem.layout.aperture(self.model.x))

    def jitter_evidence(self, jitters: Floats) -> Floats:
        """The log likelihood of each rms jitter, up to a constant, from each reading's own miss."""
        pull, precision = self._projected(int(self.evidence.argmax()))
        slopes = (self.moments.gain * self.model.by_angle) ** 2
        change = np.outer(jitters**2 - self.scatter.jitter, slopes)
        widened = np.maximum(1 + change * precision, 1e-9)
        return np.asarray((change * pull**2 / widened - np.log(widened)).sum(axis=1) / 2)

    def better_scatter(self, wander: int, free: Floats, least: Floats) -> tuple[Scatter, Floats]:
        """One step of Fisher scoring on the restricted likelihood. Also the standard errors."""
        now = self.scatter.vector()
        chosen = np.flatnonzero(free)
        pull, precision = self._projected(wander)
        sizes = np.append([np.median(self._power_scatter() / self.model.collected), 1e-4, 1e-4], now[FLAWS:])
        by_mean, by_variance = np.empty((2, chosen.size, pull.size))
        for place, index in enumerate(chosen):
            step = 1e-3 * (now[index] + 1e-3 * sizes[index])
            moments, variance = self._moments(now + step * (np.arange(now.size) == index))
            by_mean[place] = (moments.mean - self.moments.mean) / step
            by_variance[place] = (variance - self.variance) / step
        gradient = by_variance @ (pull**2 - precision) / 2 + by_mean @ pull
        information = (by_variance * precision / self.variance) @ by_variance.T / 2
        information += (by_mean * precision) @ by_mean.T
        information += np.diag(1e-9 * np.diag(information) + 1e-300)
        most = np.append(
            [math.inf, self.most_jitter**2, _MOST_FLICKER**2],
            10 * now[FLAWS:],
        )
        lowest = np.append(least, now[FLAWS:] / 10)[chosen]
        active, errors = np.ones(chosen.size, dtype=bool), np.zeros(now.size)
        errors[chosen] = 1 / np.sqrt(np.diag(information))
        while True:
            change = np.where(active, 0, lowest - now[chosen])
            inverse = np.linalg.inv(information[np.ix_(active, active)])
            change[active] = inverse @ (gradient - information @ change)[active]
            excess = (now[chosen] + change - lowest)[active] / np.sqrt(np.diag(inverse))
            excess[chosen[active] >= FLAWS] = math.inf
            if excess.min(initial=math.inf) > _SIGNIFICANT:
                break
            active[np.flatnonzero(active)[excess.argmin()]] = False
        new = now.copy()
        new[chosen] = np.clip(now[chosen] + change, lowest, np.maximum(most[chosen], lowest))
        return Scatter(new[0], new[1], new[2], tuple(new[FLAWS:])), errors

    def _power_scatter(self) -> Floats:
        """The stray power that would double each reading's variance."""
        sigma = np.sqrt(self.variance) / self.moments.gain
        return np.asarray(sigma**2 / (2 * self.model.beam + sigma))

    def _filling(self, scatter: Floats) -> tuple[Floats, Floats]:
        """The mean power that the room adds, and the variance of the power from each of the `FLAWS`."""
        model = self.model
        signal = self.strays * model.collected
        lo = scatter[0] * model.collected / 2  # only their effect on the LO's phase counts
        jitter = scatter[1] * model.null_slope
        variances = [
            lo * (2 * model.beam + 2 * signal + lo),
            scatter[1] * model.by_angle**2 + 2 * jitter * (jitter + signal),
            4 * scatter[2] * model.beam**2,
        ]
        return signal + lo + jitter + scatter[2] * model.beam, np.array(variances)

    def _moments(self, scatter: Floats, more_power: Floats | float = 0.0) -> tuple[Moments, Floats]:
        """Also the variance of each reading, without the signal's paths."""
        model, signal = self.model, self.strays * self.model.collected
        added, variances = self._filling(scatter)
        from_flaws = variances.sum(axis=0)
        spread = signal * (2 * (model.beam + more_power) + signal) + from_flaws
        log_noise = model.log_noise + np.log(scatter[FLAWS:])[model.sweep] / 2
        problem = model.problem
        moments = problem.law.moments(problem.used, model.power + more_power + added, spread, log_noise)
        return moments, moments.noise + moments.gain**2 * from_flaws

    def _spread(self, block: Block) -> tuple[Floats, float]:
        if not self.strays:
            return np.zeros((block.rows.size, 0)), 0.0
        root = np.sqrt(self.variance[block.rows, None])
        basis = self.stray_basis(block) / root
        gram = basis.T @ basis
        gram[np.diag_indices_from(gram)] += 1 + 1e-14 * np.trace(gram)
        factor = np.linalg.cholesky(gram)
        spread = linalg.solve_triangular(factor, basis.T, lower=True, check_finite=False).T / root
        return spread, 2 * float(np.log(np.diag(factor)).sum())

    def _solve(self, normal: Floats, log_determinant: float) -> None:
        """Each parameter gets a wide prior about its present value, so that models can be compared."""
        model = self.model
        count, parameters = model.parameters.size, model.parameters
        widths = np.empty((WANDERS.size, len(normal) - 1))
        widths[:, :count] = 3 * model.reach
        widths[:, count:] = WANDERS[:, None]
        information, pull, misfit = normal[:-1, :-1].copy(), normal[:-1, -1].copy(), normal[-1, -1]
        for miss, slopes in model.problem.priors(model.x[None], parameters):
            slope = slopes[0, parameters]
            information[:count, :count] += np.outer(slope, slope)
            pull[:count] -= miss[0] * slope
            misfit += miss[0] ** 2
        scales = widths[:, :, None] * widths[:, None]
        scaled = information * scales
        scaled += np.eye(len(pull)) * (1 + 1e-13 * np.diagonal(scaled, axis1=1, axis2=2))[:, None]
        self._covariances = np.linalg.inv(scaled) * scales
        self._steps = self._covariances @ pull
        self.steps, self.covariances = self._steps[:, :count], self._covariances[:, :count, :count]
        self.evidence = -(misfit - self._steps @ pull + log_determinant + np.linalg.slogdet(scaled)[1]) / 2

    def _projected(self, wander: int) -> tuple[Floats, Floats]:
        """P r and the diagonal of P, where P is the inverse covariance with the parameters projected out."""
        pull, precision = np.empty((2, self.miss.size))
        for block, spread, weighted in self._factored:
            rows, slopes = block.rows, weighted[:, :-1]
            covariance = self._covariances[wander][np.ix_(block.columns, block.columns)]
            pull[rows] = weighted[:, -1] - slopes @ self._steps[wander, block.columns]
            taken = (spread**2).sum(axis=1) + ((slopes @ covariance) * slopes).sum(axis=1)
            precision[rows] = np.maximum(1 / self.variance[rows] - taken, 1e-6 / self.variance[rows])
        return pull, precision

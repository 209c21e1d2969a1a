"""One least-squares fit of the spectra, and the noise and the misfit that its residuals show."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labctl.analysis.spectroscopy.model import Model, Values
from labctl.analysis.theory.arrays import Floats

_MODEL_ACCURACY = 1e-3  # of the line's height: no point counts as better than this
_INDEPENDENT_POINTS = 40  # in a spectrum, as far as the model's own error goes
_SETTLED, _LONGEST_STEP = 0.2, 1.0
_AT_BOUND = 1e-9
_FARTHEST = 6  # in widths of its prior, or in units if that is more


class Prior(NamedTuple):
    """What is known of a free parameter beforehand."""

    value: float
    sigma: float


class Rival(NamedTuple):
    """A fit that is nearly as good, and further away than the covariance can see."""

    solution: "Solution"
    sigmas: float  # how many standard deviations the way to it counts for


@dataclass(frozen=True, eq=False)
class Solution:
    model: Model
    values: Values
    priors: Mapping[str, Prior]
    curves: list[Floats]  # the fit at each spectrum's points
    jacobian: Floats  # points by free parameters
    rivals: tuple["Rival", ...] = ()

    @functools.cached_property
    def residuals(self) -> list[Floats]:
        return [each.light - curve for each, curve in zip(self.model.spectra, self.curves, strict=True)]

    @functools.cached_property
    def noise(self) -> list[Floats]:
        """Each point's scatter from its neighbours: even, or rising with the light as the data prefer."""
        dark, floor = (
            self.model.outline.height * self.values["dark"],
            _MODEL_ACCURACY * self.model.outline.height,
        )
        choices = []
        for power in (0, 0.5, 1):
            shapes = [np.maximum(curve - dark, floor) ** power for curve in self.curves]
            jitters = [np.diff(r / shape, 2) for r, shape in zip(self.residuals, shapes, strict=True)]
            common = np.mean(np.concatenate(jitters) ** 2)
            # A short spectrum tells little of its own noise, so the others count as 30 more points.
            sizes = [math.sqrt(((j**2).sum() + 30 * common) / (j.size + 30) / 6) for j in jitters]
            choices.append(
                [np.maximum(size * shape, floor) for size, shape in zip(sizes, shapes, strict=True)]
            )
        return min(choices, key=lambda sigmas: np.log(np.concatenate(sigmas)).sum())

    @functools.cached_property
    def _scaled(self) -> list[Floats]:
        return [residual / sigma for residual, sigma in zip(self.residuals, self.noise, strict=True)]

    @functools.cached_property
    def _correlation(self) -> float:
        total = sum(float(r @ r) for r in self._scaled)
        return sum(float(r[1:] @ r[:-1]) for r in self._scaled) / total if total else 0.0

    @property
    def points(self) -> int:
        return len(self.jacobian)

    @property
    def rms(self) -> float:
        """Of the residuals, in line heights."""
        return math.sqrt(np.mean(np.concatenate(self.residuals) ** 2)) / self.model.outline.height

    @property
    def misfit(self) -> float:
        """The part of `rms` that neighbouring points share; 0 if chance explains it or it is negligible."""
        shared = self.rms * math.sqrt(max(self._correlation, 0))
        return shared if self._correlation > 3 / math.sqrt(self.points) and shared > _MODEL_ACCURACY else 0.0

    @functools.cached_property
    def inflation(self) -> float:
        """How much the residuals' size, and their correlation from point to point, widen the error bars."""
        freedom = max(self.points - len(self.priors), self.points / 4)
        variance = sum(float(r @ r) for r in self._scaled) / freedom
        correlation = min(self._correlation, 0.999)
        # The correlation of a smooth misfit counts for no more than a few independent errors a spectrum.
        run = min((1 + correlation) / (1 - correlation), self.points / (3 * len(self.curves)))
        return math.sqrt(max(variance * (max(run, 1) if correlation > 2 / math.sqrt(self.points) else 1), 1))

    @property
    def sigmas(self) -> Floats:
        """The model's own error is smooth, so closer points do not average it away."""
        floor = _MODEL_ACCURACY * self.model.outline.height
        shared = [
            np.full(each.size, floor * math.sqrt(each.size / _INDEPENDENT_POINTS)) for each in self.curves
        ]
        return np.asarray(np.hypot(np.concatenate(self.noise) * self.inflation, np.concatenate(shared)))

    def cost(self, sigmas: Floats) -> float:
        """Chi-squared with these error bars, and the priors' share."""
        pulls = [(self.values[name] - prior.value) / prior.sigma for name, prior in self.priors.items()]
        return float(np.sum((np.concatenate(self.residuals) / sigmas) ** 2) + np.sum(np.square(pulls)))

    def gain_over(self, other: "Solution") -> float:
        """By how much chi-squared is lower than the other's, with the error bars of the closer fit."""
        sigmas = min(self, other, key=lambda each: each.rms).sigmas
        return other.cost(sigmas) - self.cost(sigmas)

    @functools.cached_property
    def covariance(self) -> Floats:
        widths = np.array([prior.sigma for prior in self.priors.values()])
        scaled = self.jacobian / self.sigmas[:, None] * widths
        _, strengths, axes = np.linalg.svd(np.vstack([scaled, np.eye(widths.size)]), full_matrices=False)
        root = widths[:, None] * axes.T / strengths
        return np.asarray(root @ root.T)

    def sigma(self, slopes: Mapping[str, float]) -> float:
        """The error of a quantity that has these derivatives by the parameters."""
        vector = np.array([slopes.get(name, 0.0) for name in self.priors])
        return math.sqrt(vector @ self.covariance @ vector)

    def doubt(self, value: float, of: Callable[["Solution"], float]) -> float:
        """The further error that the rivals give a quantity, which has `value` in this fit."""
        return max((abs(of(rival) - value) / sigmas for rival, sigmas in self.rivals), default=0.0)

    def pull(self, name: str) -> float:
        """By how many standard deviations the spectra alone contradict a parameter's prior."""
        value, sigma = self.priors[name]
        spread = math.sqrt(max(sigma**2 - self.sigma({name: 1}) ** 2, 1e-6 * sigma**2))
        return abs(self.values[name] - value) / spread


def solve(model: Model, start: Values, priors: Mapping[str, Prior], sigmas: Floats, steps: int) -> Solution:
    """Fit the parameters that have a prior. The others keep their values from `start`."""
    names = list(priors)
    centres, widths = np.array(list(priors.values())).T
    reach = _FARTHEST * np.where(widths < 1, np.maximum(widths, 0.15), np.minimum(widths, 1.5))
    origin = np.array([start[name] for name in names])
    low, high = np.minimum(centres, origin) - reach, np.maximum(centres, origin) + reach
    shares = np.array([name.endswith("share") for name in names])
    low, high = np.where(shares, 0, low), np.where(shares, 1, high)
    measured = np.concatenate([each.light for each in model.spectra])
    grids = [model.nodes(index, each.detuning) for index, each in enumerate(model.spectra)]

    gain = names.index("gain")

    def evaluate(step: Floats) -> _Point:
        values = start | dict(zip(names, np.clip(origin + step, low, high).tolist(), strict=True))
        curves, blocks = [], []
        for index, (grid, spline) in enumerate(grids):
            light, slopes = model.light(values, index, grid)
            curves.append(spline @ light)
            blocks.append(spline @ np.array([slopes.get(name, 0 * light) for name in names]).T)
        # Gain and optical depth lie along a curved valley. The best gain needs no new solution, and setting
        # it at once keeps each step on the valley's floor.
        jacobian, dark = np.vstack(blocks), model.outline.height * values["dark"]
        light, pull = jacobian[:, gain] / sigmas, (centres[gain] - values["gain"]) / widths[gain] ** 2
        misses = (measured - np.concatenate(curves)) / sigmas
        factor = max(1 + float(light @ misses + pull) / float(light @ light + widths[gain] ** -2), 0.1)
        values["gain"] += math.log(factor)
        curves = [dark + factor * (curve - dark) for curve in curves]
        jacobian *= np.where(np.array(names) == "dark", 1, factor)
        reached = np.array([values[name] for name in names])
        return _Point(
            reached - origin,
            np.concatenate([(np.concatenate(curves) - measured) / sigmas, (reached - centres) / widths]),
            np.vstack([jacobian / sigmas[:, None], np.diag(1 / widths)]),
            Solution(model, values, priors, curves, jacobian),
        )

    return _minimise(evaluate, low - origin, high - origin, steps).solution


class _Point(NamedTuple):
    place: Floats  # from the start
    misses: Floats  # in error bars, the priors' too
    slopes: Floats
    solution: Solution


def _minimise(evaluate: Callable[[Floats], _Point], low: Floats, high: Floats, steps: int) -> _Point:
    """Levenberg and Marquardt's method from zero. It ends once chi-squared has nothing of weight to gain.

    scipy's stops by relative changes, and so spends most of its steps inside the error bars.
    """
    best, damping = evaluate(np.zeros(low.size)), 0.0
    for _ in range(steps):
        here, misses, slopes, _ = best
        downhill = -slopes.T @ misses
        free = ~((here <= low + _AT_BOUND) & (downhill < 0) | (here >= high - _AT_BOUND) & (downhill > 0))
        curvatures, axes = np.linalg.eigh(slopes[:, free].T @ slopes[:, free])
        curvatures, pulls = np.maximum(curvatures, 1e-3), axes.T @ downhill[free]
        enough = _SETTLED * max(float(misses @ misses) / misses.size, 1.0)
        if pulls @ (pulls / curvatures) < enough:
            break
        step = np.zeros(low.size)
        step[free] = axes @ (pulls / (curvatures + damping))
        while np.abs(step).max() > _LONGEST_STEP:
            damping = 3 * damping + curvatures[0]
            step[free] = axes @ (pulls / (curvatures + damping))
        trial = evaluate(here + step)
        if (gained := misses @ misses - trial.misses @ trial.misses) > 0:
            best, damping = trial, damping / 3
            if gained < enough / 2:
                break
        else:
            stiffness = float(np.sum((slopes @ step) ** 2) / (step @ step))
            damping = 4 * damping + min(stiffness, 3 * curvatures[0] + stiffness / 3)
    return best

"""The likelihood of the readings for a pattern and noise model, with its gradient and Fisher information."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labctl.analysis.fitting.model.noise import NoiseLaw, Terms
from labctl.analysis.fitting.model.parameters import Layout
from labctl.analysis.fitting.model.readings import Indices, Mask, Readings
from labctl.analysis.fitting.model.shapes import Shape
from labctl.analysis.theory.arrays import Floats

NO_COLUMNS = np.zeros(0, dtype=np.intp)
_OVERLAP_TOLERANCE = 0.003  # segments that overlap by this share of their length cost as much as one sigma
_DEPTH_SIGMA = 0.3  # of the log of the optical depth: what 3 K do to a vapor's density


class Expansion(NamedTuple):
    """The negative log likelihood of each row of coordinates, to second order."""

    cost: Floats
    gradient: Floats
    information: Floats


@dataclass(frozen=True, eq=False)
class Problem:
    readings: Readings
    layout: Layout
    shape: Shape
    law: NoiseLaw
    used: Mask  # not outliers

    def power(
        self, x: Floats, columns: Indices, angle: Floats, sweep: Indices, elapsed: Floats | float = 0.0
    ) -> tuple[Floats, Floats]:
        """The noise-free power, with axes (row, angle), and its slopes, with axes (row, column, angle)."""
        layout = self.layout
        values, kinds = layout.values(x, sweep), [layout.kinds[column] for column in columns]
        gain, by_shape = self.shape.gain(values, angle, sweep, kinds)
        level = values["amplitude"]
        drift = np.exp(2 * values["gain_drift"] * elapsed) if values["gain_drift"].any() else 1.0
        factor = level**2 * drift
        beam = factor * gain
        slopes = np.zeros((len(x), len(columns), angle.size))
        for place, (column, kind) in enumerate(zip(columns, kinds, strict=True)):
            if kind in by_shape:
                slopes[:, place] = factor * by_shape[kind]
            elif kind == "amplitude":
                slopes[:, place] = 2 * level * drift * gain
            elif kind == "gain_drift":
                slopes[:, place] = 2 * elapsed * beam
            elif kind == "background":
                slopes[:, place] = 1
            if layout.sweeps[column] is not None:
                slopes[:, place] *= sweep == layout.sweeps[column]
        return beam + values["background"], slopes

    def predict(self, x: Floats, columns: Indices = NO_COLUMNS) -> tuple[Floats, Floats, Floats, Floats]:
        """At the readings: the power and its slopes, then the log of the noise and its slopes."""
        readings, layout = self.readings, self.layout
        power, slopes = self.power(x, columns, readings.angle, readings.sweep, readings.elapsed)
        level = x[:, layout.slots["noise"]]
        log_noise = level[:, readings.sweep if level.shape[1] > 1 else slice(None)] + self.law.log_sigma
        noise_slopes = np.zeros_like(slopes)
        jitter = x[:, layout.slots["gain_noise"]]
        share: Floats | float = 1.0
        if jitter.any() or layout.index("gain_noise") in columns:
            variance = np.exp(2 * log_noise) + jitter * power
            share, log_noise = np.exp(2 * log_noise) / variance, np.log(variance) / 2
            noise_slopes = slopes * (jitter / (2 * variance))[:, None]
            noise_slopes[:, columns == layout.index("gain_noise")] = (power / (2 * variance))[:, None]
        for place, column in enumerate(columns):
            if layout.kinds[column] == "noise":
                sweep = layout.sweeps[column]
                noise_slopes[:, place] = share if sweep is None else share * (readings.sweep == sweep)
        return power, slopes, log_noise, noise_slopes

    def expand(self, x: Floats, columns: Indices) -> Expansion:
        power, slopes, log_noise, noise_slopes = self.predict(x, columns)
        terms = self.law.terms(power, log_noise)
        if not self.used.all():
            terms = Terms(*(np.where(self.used, term, 0) for term in terms))
        cost = terms.cost.sum(axis=1)
        gradient = (slopes @ terms.by_power[..., None] + noise_slopes @ terms.by_noise[..., None])[..., 0]
        mixed = terms.power_noise[:, None]
        information = (terms.power_power[:, None] * slopes + mixed * noise_slopes) @ slopes.mT
        information += (terms.noise_noise[:, None] * noise_slopes + mixed * slopes) @ noise_slopes.mT
        for miss, by_column in self._restraints(x, columns):
            cost += miss**2 / 2
            gradient += miss[:, None] * by_column[:, columns]
            information += by_column[:, columns, None] * by_column[:, None, columns]
        sound = np.isfinite(cost + information.sum(axis=(1, 2)) + gradient.sum(axis=1))
        if not sound.all():
            cost[~sound], gradient[~sound], information[~sound] = np.inf, 0, 0
        return Expansion(cost, gradient, information)

    def _restraints(self, x: Floats, columns: Indices) -> Iterator[tuple[Floats, Floats]]:
        """What is known besides the readings: each a miss in sigmas, and its slopes."""
        layout = self.layout
        if layout.segments > 1:  # segments are no longer than their pitch
            length, pitch = layout.index("length"), layout.index("pitch")
            fill = np.sqrt(x[:, length]) / (layout.segments * x[:, pitch])
            slopes = np.zeros_like(x)
            slopes[:, length], slopes[:, pitch] = 0.5 / x[:, length], -1 / x[:, pitch]
            slopes *= (fill > 1)[:, None] / _OVERLAP_TOLERANCE
            yield np.maximum(np.log(fill), 0) / _OVERLAP_TOLERANCE, slopes
        yield from self.priors(x, columns)

    def priors(self, x: Floats, columns: Indices) -> Iterator[tuple[Floats, Floats]]:
        """Those restraints that are Gaussian."""
        layout = self.layout
        for kind, sigma in (("rail_zero", layout.zero_sigma), ("optical_depth", _DEPTH_SIGMA)):
            index = layout.index(kind)
            if sigma and (index in columns or x[:, index].any()):
                slopes = np.zeros_like(x)
                slopes[:, index] = 1 / sigma
                yield x[:, index] / sigma, slopes


@dataclass(frozen=True, eq=False)
class Solution:
    """An optimum. `others` are further local optima of the same problem, as (coordinates, cost)."""

    problem: Problem
    x: Floats
    free: Mask
    cost: float
    others: tuple[tuple[Floats, float], ...] = ()

    @property
    def degrees_of_freedom(self) -> int:
        return int(self.problem.used.sum() - (self.free & ~self.problem.layout.mask("noise")).sum())

    @property
    def aperture(self) -> float:
        return self.problem.layout.aperture(self.x)

    @property
    def optima(self) -> Floats:
        return np.array([self.x, *(x for x, _ in self.others)])

    def coordinate(self, kind: str) -> float:
        return float(self.x[self.problem.layout.index(kind)])

    def costs(self) -> Floats:
        """Of each reading, outliers too."""
        power, _, log_noise, _ = self.problem.predict(self.x[None])
        return np.asarray(self.problem.law.terms(power, log_noise).cost[0])

    def residuals(self) -> Floats:
        power, _, log_noise, _ = self.problem.predict(self.x[None])
        return np.asarray(self.problem.law.residuals(power, log_noise)[0])

"""Score tests, which estimate how much an added effect would raise the likelihood without fitting it."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labctl.analysis.fitting.model.aperture_shape import Aperture, Reflection
from labctl.analysis.fitting.model.problem import NO_COLUMNS, Solution
from labctl.analysis.theory.arrays import Complexes, Floats

_MOST_DIRECTIONS = 160
_LO_EXPONENTS = (-1.0, 0.0, 1.0)


class Echo(NamedTuple):
    gain: float
    kind: Reflection
    sine: float
    exponent: float
    weight: complex


class Screen:
    """Score tests at one solution. Gains are in 2 log L, with the free parameters profiled out."""

    def __init__(self, solution: Solution) -> None:
        self.solution, problem = solution, solution.problem
        shape = problem.shape
        self.aperture = (
            shape
            if isinstance(shape, Aperture)
            else Aperture(problem.layout.segments, problem.readings.swept)
        )
        self._columns = np.flatnonzero(solution.free)
        power, slopes, log_noise, noise_slopes = problem.predict(solution.x[None], self._columns)
        terms = problem.law.terms(power, log_noise)
        self._power = power[0]
        self._slope, self._weight, mixed = (
            np.where(problem.used, term[0], 0)
            for term in (terms.by_power, terms.power_power, terms.power_noise)
        )
        self._cross = (self._weight * slopes[0] + mixed * noise_slopes[0]).T
        self._covariance = inverse(problem.expand(solution.x[None], self._columns).information[0])

    def of_nuisance(self, kind: str) -> float:
        """For a parameter whose slope the model gives."""
        solution, layout = self.solution, self.solution.problem.layout
        added = np.flatnonzero(layout.mask(kind) & ~solution.free)
        expansion = solution.problem.expand(solution.x[None], np.concatenate([added, self._columns]))
        slope, rows = expansion.gradient[0, : added.size], expansion.information[0, : added.size]
        cross = rows[:, added.size :]
        slope = np.where((solution.x[added] <= layout.lower[added]) & (slope > 0), 0, slope)
        return float(slope @ inverse(rows[:, : added.size] - cross @ self._covariance @ cross.T) @ slope)

    def of_steps(self, trials: Floats, *, one_sided: bool) -> float:
        """For effects that may vanish to first order, from the change that a small step in each makes."""
        readings, problem = (
            self.solution.problem.readings,
            replace(self.solution.problem, shape=self.aperture),
        )
        power, _ = problem.power(trials, NO_COLUMNS, readings.angle, readings.sweep, readings.elapsed)
        gain, amounts = self._regress((power - self._power)[None])
        return 0.0 if one_sided and amounts.max() < 0 else float(gain[0])

    @functools.cached_property
    def echoes(self) -> list[Echo]:
        """The most likely reflection of each kind, the best first."""
        solution, readings = self.solution, self.solution.problem.readings
        sines = np.linspace(-1, 1, min(max(9, math.ceil(6 * solution.aperture)), _MOST_DIRECTIONS))
        values = solution.problem.layout.values(solution.x[None], readings.sweep)
        pieces = []
        for _, integrand in self.aperture.integrands(values, 0, readings.angle):
            waves = np.exp(-1j * math.tau * integrand.z.T * sines)
            weighted, lo = integrand.product * integrand.weight, integrand.fields["lo"]
            mirror = np.exp(1j * math.tau * integrand.z * integrand.sines["lo"]) / lo
            pieces.append(
                (
                    integrand.field[:, None],
                    weighted / integrand.fields["signal"] @ waves,
                    weighted / lo @ waves,
                    weighted / lo.conj() @ waves.conj(),
                    (weighted * mirror).sum(axis=1, keepdims=True),
                    (weighted * mirror.conj()).sum(axis=1, keepdims=True),
                )
            )
        level = values["amplitude"][0]
        field, signal, *lo_terms = (np.vstack(part).T * level for part in zip(*pieces, strict=True))
        found = [self._best_echo("signal", sines, 0.0, field, signal, 0 * signal)]
        kinds: tuple[Reflection, ...] = ("lo", "mirror")
        for kind, along, against in zip(kinds, lo_terms[::2], lo_terms[1::2], strict=True):
            tried = (
                self._best_echo(kind, sines, e, field, (e - 1) / 2 * along, (e + 1) / 2 * against)
                for e in _LO_EXPONENTS
            )
            found.append(max(tried, key=lambda echo: echo.gain))
        return sorted(found, key=lambda echo: -echo.gain)

    def _best_echo(
        self,
        kind: Reflection,
        sines: Floats,
        exponent: float,
        field: Complexes,
        along: Complexes,
        against: Complexes,
    ) -> Echo:
        """A reflection of weight w adds w x along + conj(w) x against to the field."""
        real, imaginary = along + against, 1j * (along - against)
        changes = 2 * (field.conj() * real).real, 2 * (field.conj() * imaginary).real, np.abs(imaginary) ** 2
        gain, amounts = self._regress(np.stack(changes, axis=1))
        # Beside the beam, an echo nearly repeats the beam's own parameters, and asks for a weight beyond 1.
        gain = np.where(np.abs(amounts).max(axis=1) < 1, gain, 0)
        best = int(gain.argmax())
        in_phase, quadrature, square = amounts[best]
        if not isinstance(self.solution.problem.shape, Aperture):  # a real field hides the quadrature's sign
            quadrature = math.sqrt(max(square - in_phase**2, 0.1 * in_phase**2))
        return Echo(float(gain[best]), kind, float(sines[best]), exponent, complex(in_phase, quadrature))

    def _regress(self, changes: Floats) -> tuple[Floats, Floats]:
        """Gain and best amounts for each set of changes in power, with axes (set, change, reading)."""
        cross = changes @ self._cross
        whole = (changes * self._weight) @ changes.mT
        ridge = 1e-7 * np.trace(whole, axis1=1, axis2=2)[:, None, None] + 1e-30
        information = whole - cross @ self._covariance @ cross.mT + ridge * np.eye(changes.shape[1])
        slope = changes @ self._slope
        amounts = -np.linalg.solve(information, slope[..., None])[..., 0]
        return -(amounts * slope).sum(axis=1), amounts


def inverse(information: Floats) -> Floats:
    """The covariance. What the data leave open gets a huge variance; a pseudo-inverse would give none."""
    scale = 1 / np.sqrt(np.maximum(np.diag(information), 1e-30))
    scales = np.outer(scale, scale)
    values, vectors = np.linalg.eigh(information * scales)
    return np.asarray((vectors / np.maximum(values, 1e-13)) @ vectors.T * scales)

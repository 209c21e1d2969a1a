"""The fitted pattern near one point, with the changes that each of the room's flaws can make to it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from labctl.analysis.fitting.model.aperture_shape import Aperture
from labctl.analysis.fitting.model.noise import Moments
from labctl.analysis.fitting.model.problem import NO_COLUMNS, Problem
from labctl.analysis.fitting.model.readings import Indices, Mask
from labctl.analysis.fitting.model.shapes import PlaneWave
from labctl.analysis.theory.arrays import Complexes, Floats
from labctl.analysis.theory.response.plane_waves import amplitude_pattern

_DIRECTIONS_IN_LOBE = 2
_MOST_DIRECTIONS = 240  # those nearest to the sweep
_WANDER_TERMS = 14
_WANDER_CORNER = 3.0  # half periods in a sweep, above which its spectrum is that of a random walk
_NEARLY_REAL = 1e-6


class Block(NamedTuple):
    """Readings that meet the same stray paths of the signal. Bases are in power, for a level of 1."""

    rows: Indices  # among the used readings
    columns: Indices  # of `Linearised.slopes` that are not zero here
    linear: Floats  # the beat of the strays with the beam
    square: Floats  # the strays' own power, which fills the nulls. Each row has a norm of 1.


class Linearised:
    """At coordinates `x`, for the used readings. The columns are the free parameters, then wander terms."""

    def __init__(self, problem: Problem, x: Floats, free: Mask, groups: Sequence[Sequence[int]]) -> None:
        self.problem, self.x = problem, x
        layout, readings, used = problem.layout, problem.readings, problem.used
        self.parameters = np.flatnonzero(free & ~layout.mask("noise", "gain_noise"))
        angle, self.sweep, elapsed = readings.angle[used], readings.sweep[used], readings.elapsed[used]
        power, slopes, log_noise, _ = problem.predict(x[None], self.parameters)
        self.power, self.log_noise = power[0, used], np.broadcast_to(log_noise, power.shape)[0, used]

        values = {kind: value[0] for kind, value in layout.values(x[None], self.sweep).items()}
        self.beam = np.maximum(self.power - values["background"], 0)
        level = values["amplitude"] * np.exp(values["gain_drift"] * elapsed) * np.ones(angle.size)
        step = 1e-3 / max(layout.aperture(x), 1.0)
        beside = [
            problem.power(x[None], NO_COLUMNS, angle + s, self.sweep, elapsed)[0][0] for s in (-step, step)
        ]
        self.by_angle = (beside[1] - beside[0]) / (2 * step)
        # The square of the field's slope, which a null has although the power is level there.
        self.null_slope = np.maximum((beside[0] + beside[1] - 2 * self.power) / (2 * step**2), 0)

        # How far each parameter may lie from `x`. Short segments can hide any length up to the aperture.
        sizes = np.abs(layout.changed(x, length=max(layout.aperture(x) ** 2, x[layout.index("length")])))
        self.reach = (layout.reach + layout.growth * sizes)[self.parameters]

        sines = np.sin(angle + values["rail_zero"])
        field = np.sqrt(self.beam) * self._phase(angle, sines, values["angle"])
        # Glass weakens the moving horn's field at a slant.
        self.by_wall = 2 * self.beam[:, None] * sines[:, None] ** [2, 4]
        self.slopes = np.hstack([slopes[0].T[used], self._wander(elapsed)])
        self.collected = np.empty(angle.size)  # the mean power of stray paths with a level of 1
        self.blocks = []
        for group in groups:
            rows = np.flatnonzero(np.isin(self.sweep, group))
            lobes = level[rows, None] * self._lobes(sines[rows])
            self.collected[rows] = (lobes**2).sum(axis=1) + 1e-300
            parts = [field[rows].real, *[field[rows].imag] * bool(np.abs(field.imag).max() > _NEARLY_REAL)]
            linear = math.sqrt(2) * np.hstack([part[:, None] * lobes for part in parts])
            square = lobes**2 / (np.linalg.norm(lobes**2, axis=1)[:, None] + 1e-300)
            self.blocks.append(Block(rows, np.flatnonzero(self.slopes[rows].any(axis=0)), linear, square))

    def without_room(self, log_noise: Floats) -> Moments:
        """What is expected of the readings from this noise alone."""
        return self.problem.law.moments(self.problem.used, self.power, 0 * self.power, log_noise)

    def _phase(self, angle: Floats, sines: Floats, beam: Floats) -> Complexes:
        shape, layout = self.problem.shape, self.problem.layout
        if isinstance(shape, Aperture):
            field = shape.field(layout.values(self.x[None], self.sweep), angle, self.sweep)[0][0]
            return np.asarray(np.exp(1j * np.angle(field)))
        signs = np.sign(self._pattern(beam - sines)) if isinstance(shape, PlaneWave) else np.ones(angle.size)
        return signs.astype(complex)

    def _pattern(self, offset: Floats) -> Floats:
        layout = self.problem.layout
        length = math.sqrt(self.x[layout.index("length")])
        gap = max(self.x[layout.index("pitch")] - length / layout.segments, 0) * (layout.segments > 1)
        return amplitude_pattern(offset, 1.0, length, layout.segments, gap)

    def _lobes(self, sines: Floats) -> Floats:
        """The response to a path from each of evenly spread directions, which share a power of 1.

        A near horn or a taper changes each path's lobe, but hardly the statistics of their sum.
        """
        count = math.ceil(2 * _DIRECTIONS_IN_LOBE * self.problem.layout.aperture(self.x)) + 4
        middle = sines.mean() if sines.size else 0.0
        first = np.clip(
            round((middle + 1) / 2 * count) - _MOST_DIRECTIONS // 2, 0, max(count - _MOST_DIRECTIONS, 0)
        )
        directions = 2 * (first + np.arange(min(count, _MOST_DIRECTIONS)) + 0.5) / count - 1
        return self._pattern(directions - sines[:, None]) / math.sqrt(count)

    def _wander(self, elapsed: Floats) -> Floats:
        """A cosine series in time for each sweep, with an rms of 1."""
        orders = np.arange(1, _WANDER_TERMS + 1)
        shares = 1 / (1 + (orders / _WANDER_CORNER) ** 2)
        terms = np.cos(math.pi * orders * (elapsed[:, None] + 0.5)) * np.sqrt(2 * shares / shares.sum())
        terms *= 2 * self.beam[:, None]
        sweeps = range(self.problem.readings.sweeps)
        return np.hstack([terms * (self.sweep == number)[:, None] for number in sweeps])

"""Interpolates cross-sections from cached Chebyshev tables in the RF and probe Rabi frequencies."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from labctl.analysis.theory.arrays import Floats
from labctl.analysis.theory.atoms.attenuation import cross_section, cross_section_response, has_closed_form
from labctl.analysis.theory.atoms.doppler import Numbers
from labctl.analysis.theory.atoms.master_equation import Drive
from labctl.analysis.theory.receiver import Atoms

Span = tuple[float, float]

# The axes are asinh(Rabi frequency / knee): logarithmic, yet they reach zero.
_KNEE = math.tau * 10e3
_MOST_NODES = 10_000


class Precision(NamedTuple):
    tolerance: float  # of the last coefficients, relative to the largest
    span_step: float  # RF spans are rounded outwards to this, so that nearby calls share a table
    nodes: tuple[int, int]  # at first: this many, and so many more for each unit of the span


EXACT = Precision(1e-8, 0.25, (7, 4))
# Gaussian beams need a table for each ring, and the rings themselves are good to about 1e-3.
RINGS = Precision(1e-4, 1.0, (4, 3))
RESPONSES = Precision(2e-3, 1.0, (4, 2))  # each node costs five times as much


class Quantity(NamedTuple):
    """The cross-section, or with a frequency its four responses along a further first axis."""

    atoms: Atoms
    temperature: float
    precision: Precision
    frequency: float | None = None

    def at(self, drive: Drive) -> Numbers:
        if self.frequency is None:
            return cross_section(self.atoms, drive, self.temperature)[None]
        return cross_section_response(self.atoms, drive, self.temperature, self.frequency)


def by_probe(quantity: Quantity, drive: Drive, weakest: Floats) -> Callable[[Floats], Numbers]:
    """The quantity at each RF Rabi frequency of `drive`, as a function of the probe's at that place.

    `drive.probe` and `drive.coupling` hold a value for each ray. A ray's probe may fall to `weakest`.
    The function takes an array by ray and place, and gives one by output, ray and place.
    """
    rf, step = _axis(np.asarray(drive.rf, dtype=float)), quantity.precision.span_step
    couplings, detunings = np.asarray(drive.coupling), tuple(np.array(drive[3:], dtype=float).tolist())
    by_ray = (-1, *[1] * rf.ndim)

    def solved(probe: Floats) -> Numbers:
        return quantity.at(drive._replace(probe=probe, coupling=couplings.reshape(by_ray)))

    if quantity.frequency is None and has_closed_form(quantity.atoms, drive):
        return solved
    rf_span = _span(rf, step)
    spans = [_span(ends, 0.25) for ends in _axis(np.column_stack([weakest, np.asarray(drive.probe)]))]
    stacked = _stack(quantity, tuple(couplings.tolist()), detunings, rf_span, tuple(spans))
    if stacked is None:
        return solved
    basis = chebyshev.chebvander(_unit(rf, *rf_span).ravel(), stacked.shape[-1] - 1)
    series = (stacked.reshape(-1, stacked.shape[-1]) @ basis.T).reshape(*stacked.shape[:-1], *rf.shape)
    if len(series) == 1:
        return lambda probe: np.asarray(series[0])
    low, high = (np.reshape(ends, by_ray) for ends in zip(*spans, strict=True))
    return lambda probe: _clenshaw(series, _unit(_axis(probe), low, high))


def _clenshaw(series: Numbers, x: Floats) -> Numbers:
    """numpy's `chebval`, without its copy of the series."""
    twice, later, last = 2 * x, series[-1], 0.0
    for term in series[-2:0:-1]:
        step = twice * later
        step += term
        step -= last
        later, last = step, later
    return np.asarray(series[0] + x * later - last)


@functools.lru_cache(maxsize=64)
def _stack(
    quantity: Quantity,
    couplings: tuple[float, ...],
    detunings: tuple[float, ...],
    rf: Span,
    probes: tuple[Span, ...],
) -> Numbers | None:
    """Coefficients by probe degree, output, ray and RF degree."""
    tables = []
    for coupling, probe in zip(couplings, probes, strict=True):
        if (table := _tabulate(quantity, coupling, detunings, rf, probe)) is None:
            return None
        tables.append(table)
    outputs, rfs, degrees = np.max([table.shape for table in tables], axis=0)
    stacked = np.zeros((degrees, outputs, len(tables), rfs), dtype=tables[0].dtype)
    for ray, table in enumerate(tables):
        stacked[: table.shape[2], :, ray, : table.shape[1]] = table.transpose(2, 0, 1)
    return stacked


@functools.lru_cache(maxsize=512)
def _tabulate(
    quantity: Quantity, coupling: float, detunings: tuple[float, ...], rf: Span, probe: Span
) -> Numbers | None:
    """Coefficients by output, RF degree and probe degree; None where the lines are too sharp for a table."""
    tolerance, _, (fewest, by_span) = quantity.precision
    counts = [1 if low == high else fewest + round(by_span * (high - low)) for low, high in (rf, probe)]
    while math.prod(counts) <= _MOST_NODES and max(counts) < 1000:
        nodes = [chebyshev.chebpts1(count) for count in counts]
        rfs, probes = (
            _KNEE * np.sinh(low + (high - low) * (unit + 1) / 2)
            for unit, (low, high) in zip(nodes, (rf, probe), strict=True)
        )
        values = quantity.at(Drive(probes, coupling, rfs[:, None], *detunings))
        left, right = (np.linalg.inv(chebyshev.chebvander(unit, len(unit) - 1)) for unit in nodes)
        coefficients: Numbers = left @ values @ right.T
        size = np.abs(coefficients).max(axis=0)
        tails = (size[-1].max(), size[:, -1].max())
        coarse = [
            count > 1 and tail > tolerance * size.max() for count, tail in zip(counts, tails, strict=True)
        ]
        if not any(coarse):
            return coefficients
        counts = [count * 3 // 2 if grow else count for count, grow in zip(counts, coarse, strict=True)]
    return None


def _axis(rabi: Floats) -> Floats:
    return np.arcsinh(rabi / _KNEE)


def _span(positions: Floats, step: float) -> Span:
    low, high = float(positions.min()), float(positions.max())
    if high - low < 1e-12:
        return round(low, 11), round(low, 11)
    return step * math.floor(low / step), step * math.ceil(high / step)


def _unit(position: Floats, low: float | Floats, high: float | Floats) -> Floats:
    return np.asarray((2 * position - low - high) / np.where(high > low, high - low, 1))

"""Interpolates cross-sections from cached Chebyshev tables in the RF and probe Rabi frequencies."""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from labctl.analysis.theory.arrays import Floats
from labctl.analysis.theory.atoms.attenuation import cross_section, has_closed_form
from labctl.analysis.theory.atoms.master_equation import Drive
from labctl.analysis.theory.receiver import Atoms

Span = tuple[float, float]

# The axes are asinh(Rabi frequency / knee): logarithmic, yet they reach zero.
_KNEE = math.tau * 10e3
_SPAN_STEP = 0.25  # spans are rounded outwards to this, so that nearby calls share a table
_TOLERANCE = 1e-8  # of the last coefficients, relative to the largest
_MOST_NODES = 10_000


def cross_section_by_probe(
    atoms: Atoms, drive: Drive, temperature: float, probe_range: Span
) -> Callable[[Floats], Floats]:
    """The cross-section at each RF Rabi frequency of `drive`, as a function of the probe's at that place."""
    rf = _axis(np.asarray(drive.rf, dtype=float))
    rf_span, probe_span = _span(rf), _span(_axis(np.array(probe_range)))
    coefficients = None
    if not has_closed_form(atoms, drive):
        fixed = tuple(np.array([drive.coupling, *drive[3:]], dtype=float).tolist())
        coefficients = _tabulate(atoms, fixed, temperature, rf_span, probe_span)
    if coefficients is None:
        return lambda probe: cross_section(atoms, drive._replace(probe=probe), temperature)
    basis = chebyshev.chebvander(_unit(rf, rf_span).ravel(), len(coefficients) - 1)
    series = (coefficients.T @ basis.T).reshape(-1, *rf.shape)
    if len(series) == 1:
        return lambda probe: np.asarray(series[0])
    return lambda probe: np.asarray(chebyshev.chebval(_unit(_axis(probe), probe_span), series, tensor=False))


@functools.lru_cache(maxsize=512)
def _tabulate(
    atoms: Atoms, fixed: tuple[float, ...], temperature: float, rf: Span, probe: Span
) -> Floats | None:
    """Coefficients by RF degree and probe degree, or None where the lines are too sharp for a table."""
    coupling, *detunings = fixed
    counts = [1 if low == high else 7 + round(4 * (high - low)) for low, high in (rf, probe)]
    while math.prod(counts) <= _MOST_NODES and max(counts) < 1000:
        nodes = [chebyshev.chebpts1(count) for count in counts]
        rfs, probes = (
            _KNEE * np.sinh(low + (high - low) * (unit + 1) / 2)
            for unit, (low, high) in zip(nodes, (rf, probe), strict=True)
        )
        values = cross_section(atoms, Drive(probes, coupling, rfs[:, None], *detunings), temperature)
        left, right = (np.linalg.inv(chebyshev.chebvander(unit, len(unit) - 1)) for unit in nodes)
        coefficients: Floats = left @ values @ right.T
        size = np.abs(coefficients)
        tails = (size[-1].max(), size[:, -1].max())
        coarse = [
            count > 1 and tail > _TOLERANCE * size.max() for count, tail in zip(counts, tails, strict=True)
        ]
        if not any(coarse):
            return coefficients
        counts = [count * 2 if grow else count for count, grow in zip(counts, coarse, strict=True)]
    return None


def _axis(rabi: Floats) -> Floats:
    return np.arcsinh(rabi / _KNEE)


def _span(positions: Floats) -> Span:
    low, high = float(positions.min()), float(positions.max())
    if high - low < 1e-12:
        return round(low, 11), round(low, 11)
    return _SPAN_STEP * math.floor(low / _SPAN_STEP), _SPAN_STEP * math.ceil(high / _SPAN_STEP)


def _unit(position: Floats, span: Span) -> Floats:
    return (2 * position - span[0] - span[1]) / (span[1] - span[0] or 1)

"""The global search: start values for angle, length and pitch from the readings alone.

Against the sine of the angle, a pattern keeps its shape wherever the beam points. So for each aperture on a
grid, one correlation by FFT tries every beam direction.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from labctl.analysis.fitting.model.aperture_shape import MOST_WAVELENGTHS, gauss_nodes
from labctl.analysis.fitting.model.problem import Problem
from labctl.analysis.fitting.model.readings import Mask
from labctl.analysis.theory.arrays import Complexes, Floats
from labctl.analysis.theory.grid import VALUES_AT_ONCE
from labctl.analysis.theory.response.plane_waves import amplitude_pattern

# The field along the cell, from each node's place (in apertures) and depth, the apertures, and the fill.
Illumination = Callable[[Floats, Floats, Floats, float], Complexes]

FILLS = (0.15, 0.55, 0.85)  # vapor over aperture, for segments
_BINS_PER_LOBE = 4
_TABLE_STEPS = 16  # in one lobe
_MOST_FRINGES = 600  # lobes across the sweep, where grating lobes make every one of them count
_ALIASES = 3  # a sparse sweep is searched for beams this much narrower than its step
_WIDEST_DEFOCUS = 25  # a defocused beam looks like that of a cell up to this much shorter
_EXPLAINED = 0.85  # with this share of the variance matched, much narrower beams are not tried


class Trace(NamedTuple):
    sine: Floats
    amplitude: Floats
    weight: Floats


class Matches(NamedTuple):
    """For each aperture, the best and the second best direction."""

    sine: Floats
    height: Floats
    base: Floats
    unexplained: Floats  # share of the variance


def find_starts(
    problem: Problem,
    neutral: Floats,
    amplitude: Floats,
    *,
    illumination: Illumination | None = None,
    fills: Sequence[float] = FILLS,
    coarse: bool = False,
    most: int = 8,
) -> Floats:
    """Rows of coordinates, the most promising first. `neutral` holds what is not searched for."""
    readings, layout = problem.readings, problem.layout
    sine = np.sin(readings.angle + neutral[layout.index("rail_zero")])
    weight = problem.used / readings.relative_noise**2
    traces = [
        Trace(sine[chosen], amplitude[chosen], weight[chosen] / weight[chosen].sum())
        for chosen in (readings.sweep == number for number in range(readings.sweeps))
    ]
    angles = np.arange(len(layout.kinds))[layout.slots["angle"]]
    limits = [(layout.lower[i], layout.upper[i]) for i in np.resize(angles, len(traces))]
    counts = np.array([trace.sine.size for trace in traces])
    variances = np.array([np.cov(t.amplitude, aweights=t.weight, ddof=0) for t in traces])
    further = math.inf if readings.sparse else 2 if illumination is None else _WIDEST_DEFOCUS
    found: list[tuple[float, Floats]] = []
    for fill in fills if layout.segments > 1 else (1.0,):
        grid = _apertures(problem, traces, fill, coarse)
        if illumination is not None:
            grid = grid[: max(1, np.searchsorted(grid * fill, MOST_WAVELENGTHS))]
        matches = np.zeros((len(Matches._fields), len(traces), 0, 2))
        for band in _bands(grid):
            template = functools.partial(_template, layout.segments, fill, illumination)
            new = [_match(trace, band, template, limit) for trace, limit in zip(traces, limits, strict=True)]
            matches = np.concatenate([matches, np.swapaxes(new, 0, 1)], axis=2)
            left = matches[-1, :, :, 0].mean(axis=0)
            if left.min() < 1 - _EXPLAINED and grid[left.argmin()] < band[-1] / further:
                break
        best = Matches(*matches)
        # A twentieth of the variance is put down to the grid's own coarseness.
        costs = np.tensordot(counts / 2, np.log(best.unexplained + 0.05), axes=1)
        for rank in range(2 if len(traces) == 1 else 1):
            cost = np.concatenate([[np.inf], costs[:, rank], [np.inf]])
            dips = np.flatnonzero((cost[1:-1] <= cost[:-2]) & (cost[1:-1] < cost[2:]))
            dips = dips[np.argsort(cost[dips + 1])]
            for row in dips[_chosen(grid[dips], most)]:
                sines, height, base, unexplained = matches[:, :, row, rank]
                base = np.maximum(base, 0)
                start = layout.changed(
                    neutral,
                    angle=sines if angles.size > 1 else np.median(sines),
                    length=(fill * grid[row]) ** 2,
                    pitch=grid[row] / layout.segments,
                    amplitude=np.maximum(height + base, 0.01),
                    noise=np.log(np.maximum(unexplained, 1e-3) * variances + 1e-12) / 2,
                )
                found.append((cost[row + 1], start))
    found.sort(key=lambda entry: entry[0])
    margin = 12 + 0.2 * counts.sum()
    starts = np.array([start for cost, start in found if cost <= found[0][0] + margin])
    return starts[_chosen(np.array([layout.aperture(start) for start in starts]), most)]


def _chosen(apertures: Floats, most: int) -> Mask:
    """The first few of a ranking, and each octave's first: in noise, fine fringes crowd out the true beam."""
    chosen = np.arange(apertures.size) < most
    chosen[np.unique(np.floor(np.log2(apertures)), return_index=True)[1]] = True
    return chosen


def _apertures(problem: Problem, traces: list[Trace], fill: float, coarse: bool) -> Floats:
    """From a beam far wider than the sweep to one that falls between two readings, within the bounds."""
    layout, segments = problem.layout, problem.layout.segments
    readings = problem.readings
    sines = max(
        (np.unique(t.sine[readings.distinct[readings.sweep == n]]) for n, t in enumerate(traces)), key=len
    )
    span = max(float(np.ptp(sines)), 1e-9)
    gap = max(float(np.quantile(np.diff(sines), 0.25)) if sines.size > 1 else span, span / (3 * sines.size))
    gap /= _ALIASES if readings.sparse else 1
    index = layout.index("length" if segments == 1 else "pitch")
    ends = np.array([layout.lower[index], layout.upper[index]])
    least, most = np.sqrt(ends) if segments == 1 else segments * ends
    widest = 1 / gap if segments == 1 else min(1 / gap, max(_MOST_FRINGES, 2 * segments) / span)
    grid, last = [min(max(0.15 / span, least), most)], min(max(widest, least), most)
    while grid[-1] < last:
        aperture = grid[-1]
        step = max(0.04 * aperture, 0.3 / span)
        if segments > 1 and aperture * span > segments / 2 and not coarse:  # grating lobes must line up
            step = min(step, max(0.3 / span, 0.1 * fill * aperture / segments))
        grid.append(min(aperture + min(step, 0.15 * aperture), last))
    return np.array(grid)


def _bands(grid: Floats) -> Iterator[Floats]:
    """Apertures that can share one size of bin."""
    start = 0
    while start < grid.size:
        stop = int(np.searchsorted(grid, max(2.5 * grid[start], 60 * grid[0]), side="right"))
        yield grid[start:stop]
        start = stop


def _match(
    trace: Trace, apertures: Floats, template: Callable[[Floats, Floats], Floats], limits: tuple[float, float]
) -> Floats:
    """Regresses the amplitudes on a template and a constant, at every direction. Returns `Matches`."""
    low, high = float(trace.sine.min()), float(trace.sine.max())
    span = max(high - low, 1e-9)
    step = min(1 / (_BINS_PER_LOBE * apertures[-1]), span / 48)
    step = max(step, span / (16 * trace.sine.size + 48))  # a bound may ask for more than the sampling holds
    first, last = np.clip([low - span, high + span], *limits)
    directions = first + step * np.arange(int((last - first) / step) + 1)
    bins = np.rint((trace.sine - first) / step).astype(np.intp)
    top, width = int(bins.max()), int(np.ptp(bins)) + 1
    lags = np.arange(directions.size + width - 1) - top
    size = min(factor << max(0, math.ceil(math.log2(lags.size / factor))) for factor in (2, 3, 5))
    mean = trace.weight @ trace.amplitude
    centred = trace.amplitude - mean
    variance = trace.weight @ centred**2 + 1e-30
    weights, data = (
        np.fft.rfft(np.bincount(bins - bins.min(), w), size) for w in (trace.weight, trace.weight * centred)
    )
    valid = slice(width - 1, width - 1 + directions.size)
    result = np.empty((len(Matches._fields), apertures.size, 2))
    at_once = max(1, VALUES_AT_ONCE // 4 // size)
    for start in range(0, apertures.size, at_once):
        chunk = apertures[start : start + at_once]
        shapes = template(chunk, lags * step)
        spectrum = np.fft.rfft(shapes, size)
        level, overlap = (np.fft.irfft(spectrum * other, size)[:, valid] for other in (weights, data))
        spread = np.fft.irfft(np.fft.rfft(shapes**2, size) * weights, size)[:, valid] - level**2
        height = np.maximum(overlap, 0) / (np.maximum(spread, 0) + 1e-9)
        explained = height * overlap
        rows = np.arange(chunk.size)
        for rank in range(2):
            at = rows, explained.argmax(axis=1)
            left = np.clip(1 - explained[at] / variance, 0, 1)
            result[:, start + rows, rank] = directions[at[1]], height[at], mean - height[at] * level[at], left
            if not rank:
                explained[np.abs(directions - directions[at[1], None]) < 0.8 / chunk[:, None]] = 0
    return result


def _template(
    segments: int, fill: float, illumination: Illumination | None, apertures: Floats, offsets: Floats
) -> Floats:
    """Amplitude patterns, with axes (aperture, offset in sine), looked up in a table against lobes."""
    lobes = apertures[:, None] * offsets
    if illumination is None:
        needed = float(apertures[-1] * np.abs(offsets).max())
        if needed < 8:  # a table would be too coarse for a beam this wide
            return np.abs(amplitude_pattern(lobes, 1.0, fill, segments, (1 - fill) / segments))
        steps = np.arange(int(min(needed, max(4096, 4 * segments)) * _TABLE_STEPS) + 2) / _TABLE_STEPS
        table = np.abs(amplitude_pattern(steps, 1.0, fill, segments, (1 - fill) / segments))
        table[-1] = 0
        return np.asarray(table.take((np.abs(lobes) * _TABLE_STEPS + 0.5).astype(np.intp), mode="clip"))
    place, depth, kernel = _kernel(segments, fill)
    # The illumination changes slowly with the aperture, so neighbours share a table.
    levels, which = np.unique(np.rint(np.log(apertures) / 0.06), return_inverse=True)
    tables = np.abs(illumination(place, depth, np.exp(levels * 0.06)[:, None], fill) @ kernel)
    tables[:, [0, -1]] = 0
    count = kernel.shape[1]
    columns = np.clip(lobes * (_TABLE_STEPS / 2) + count / 2, 0, count - 1).astype(np.intp)
    return np.asarray(tables[which[:, None], columns])


@functools.lru_cache(maxsize=4)
def _kernel(segments: int, fill: float) -> tuple[Floats, Floats, Complexes]:
    nodes = gauss_nodes(segments, max(1, 48 // segments), 2)
    place = nodes.place / segments + nodes.within * fill
    half = max(24, 5 * segments // 2) * _TABLE_STEPS // 2
    # Powers of one step cost a tenth of an exponential for each entry.
    turn = np.exp(-1j * math.tau * place * 2 / _TABLE_STEPS)[:, None]
    ahead = np.cumprod(np.broadcast_to(turn, (place.size, half)), axis=1)
    kernel = np.hstack([ahead[:, ::-1].conj(), np.ones_like(turn), ahead])
    return place, nodes.depth, kernel * nodes.weight[:, None]

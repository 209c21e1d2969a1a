"""Measures the peak, beamwidth, sidelobe level and nulls directly from the readings, without a model."""

import math
from dataclasses import dataclass

import numpy as np

from labctl.analysis.fitting.model.readings import without_spikes
from labctl.analysis.theory.arrays import Floats

_SIGNIFICANT = 5.0  # a lobe stands this many sigmas of noise above the dips beside it
_WIDEST_GAP = 2.5  # in steps, for a sweep to count as a full circle


@dataclass(frozen=True)
class Beam:
    """Beam properties read from the data; None if not seen. `sidelobe_db` is relative to the peak."""

    peak_deg: float | None = None
    hpbw_deg: float | None = None
    sidelobe_db: float | None = None
    nulls_deg: tuple[float, ...] = ()


def measure_beam(angle_deg: Floats, amplitude: Floats) -> Beam:
    angle, level, circular = _laid_out(angle_deg, amplitude)
    if angle.size < 5:
        return Beam()
    # Fourth differences leave little of a smooth beam, and sqrt(70) times the noise.
    noise = 1.4826 * float(np.median(np.abs(np.diff(level, 4)))) / math.sqrt(70)
    steady = without_spikes(level)
    level = np.where(level > 3 * steady + _SIGNIFICANT * noise, steady, level)
    if circular:
        angle, level = _centred(angle, level)
    level, noise = _smoothed(level, noise)
    if np.ptp(level) <= 1.5 * _SIGNIFICANT * noise or not level.any():
        return Beam()
    top = int(level.argmax())
    peak_deg, peak = _summit(angle, level, top)
    edges = [_crossing(angle[top::side], level[top::side], peak / math.sqrt(2)) for side in (-1, 1)]
    nulls, lobes = [], []
    for side in (-1, 1):
        dips, crests = _turning_points(level[top::side], max(_SIGNIFICANT * noise, 1e-6 * peak))
        nulls += [_vertex(angle, -(level**2), top + side * dip) for dip in dips]
        lobes += [_summit(angle, level, top + side * crest)[1] for crest in crests]
    first = float(angle_deg.min())

    def as_given(direction: float) -> float:
        return direction if first <= direction <= angle_deg.max() else (direction - first) % 360 + first

    return Beam(
        peak_deg=as_given(peak_deg) if 0 < top < angle.size - 1 else None,
        hpbw_deg=None if edges[0] is None or edges[1] is None else edges[1] - edges[0],
        sidelobe_db=20 * math.log10(max(lobes) / peak) if lobes else None,
        nulls_deg=tuple(sorted(map(as_given, nulls))),
    )


def _laid_out(angle_deg: Floats, amplitude: Floats) -> tuple[Floats, Floats, bool]:
    """One level for each direction, cut open at the widest gap, and whether the sweep closes a circle."""
    angle, which = np.unique(angle_deg.round(9) % 360, return_inverse=True)
    level = np.sqrt(np.bincount(which, amplitude**2) / np.bincount(which))
    gaps = np.diff(angle, append=angle[0] + 360)
    start = (int(gaps.argmax()) + 1) % angle.size
    angle = np.concatenate([angle[start:], angle[:start] + 360])
    angle -= 360 * round(float(angle.mean() - angle_deg.mean()) / 360)
    return angle, np.roll(level, -start), bool(gaps.max() <= _WIDEST_GAP * np.median(gaps))


def _centred(angle: Floats, level: Floats) -> tuple[Floats, Floats]:
    middle = angle[level.argmax()]
    angle = (angle - middle + 180) % 360 - 180 + middle
    order = np.argsort(angle)
    return angle[order], level[order]


def _smoothed(level: Floats, noise: float) -> tuple[Floats, float]:
    """Noisy readings through a running parabola of under half the beam's width, which keeps that width."""
    half = int((level > level.max() / math.sqrt(2)).sum()) // 4
    half = min(half, (level.size - 1) // 8)
    if half < 2 or noise < 0.003 * level.max():
        return level, noise
    offsets = np.arange(-half, half + 1)
    kernel = 3 * half**2 + 3 * half - 1.0 - 5 * offsets**2
    kernel /= kernel.sum()
    smooth = np.convolve(np.pad(level, half, mode="reflect"), kernel, mode="valid")
    return np.maximum(smooth, 0), 1.3 * noise * math.sqrt(kernel @ kernel)


def _summit(angle: Floats, level: Floats, top: int) -> tuple[float, float]:
    """The vertex of a parabola through a lobe's top tenth, or through its three highest readings."""
    low = np.flatnonzero(level < 0.9 * level[top])
    start = min(low[low < top].max(initial=-1) + 1, top - 1)
    stop = max(low[low > top].min(initial=level.size), top + 2)
    if start >= 0 and stop <= level.size:
        offset = angle[start:stop] - angle[top]
        width = np.ptp(offset)
        height, slope, bend = np.polynomial.polynomial.polyfit(offset / width, level[start:stop], 2)
        if bend < 0 and offset[0] <= (shift := -slope / (2 * bend) * width) <= offset[-1]:
            return float(angle[top] + shift), float(height - slope**2 / (4 * bend))
    return float(angle[top]), float(level[top])


def _vertex(angle: Floats, height: Floats, top: int) -> float:
    """Where the parabola through a local maximum and its two neighbours peaks."""
    steps, rises = np.diff(angle[top - 1 : top + 2]), np.diff(height[top - 1 : top + 2])
    before, after = rises / steps
    share = before / (before - after) if before > after else 0.5
    return float(angle[top] - steps[0] / 2 + share * steps.sum() / 2)


def _crossing(angle: Floats, level: Floats, half: float) -> float | None:
    """Where the level, followed outwards from the peak, first falls below `half`."""
    below = np.flatnonzero(level < half)
    if not below.size or not below[0]:
        return None
    pair = [below[0], below[0] - 1]
    return float(np.interp(half, level[pair], angle[pair]))


def _turning_points(level: Floats, swing: float) -> tuple[list[int], list[int]]:
    """Dips and crests outwards from the peak, each confirmed by a later swing the other way."""
    dips, crests, extreme, falling = list[int](), list[int](), 0, True
    values = level.tolist()
    for index, value in enumerate(values):
        if (value < values[extreme]) == falling:
            extreme = index
        elif abs(value - values[extreme]) > swing:
            (dips if falling else crests).append(extreme)
            extreme, falling = index, not falling
    return dips, crests if falling else [*crests, extreme]

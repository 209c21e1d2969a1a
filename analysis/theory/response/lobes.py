"""Finds the main lobe, the beamwidth and the sidelobes of a pattern numerically."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from labctl.analysis.theory.arrays import Floats
from labctl.analysis.theory.receiver import Receiver

_SAMPLES_PER_LOBE = 6
_ZOOMS, _SAMPLES_PER_ZOOM = 5, 17
_RIVAL = 0.9  # of the highest sample: sampling alone can lower a peak this much

Amplitude = Callable[[Floats], Floats]  # of an array of angles


@dataclass(frozen=True, eq=False)
class Lobes:
    """Angles are in radians and levels are amplitudes over the peak's. What the pattern lacks is None."""

    angles: Floats
    levels: Floats
    peak: float  # in the pattern's own unit
    peak_angle: float
    beamwidth: float | None  # between the half-power points
    first_sidelobe: float | None  # the higher of the two
    highest_sidelobe: float | None


def find_lobes(receiver: Receiver, amplitude: Amplitude, pointing: float) -> Lobes:
    """Find a pattern's lobes. Among peaks of about equal height, the main one is nearest to `pointing`."""
    count = math.ceil(_SAMPLES_PER_LOBE * receiver.cell.aperture / receiver.wavelength)
    # Lobes are evenly spaced in sine, but that alone leaves few samples near the cell's axis.
    even_in_sine = np.arcsin(np.linspace(-1, 1, 2 * count + 1))
    angles = np.union1d(even_in_sine.round(9), np.radians(np.linspace(-90, 90, 361)).round(9))
    values = amplitude(angles)
    padded = np.pad(values, 1, constant_values=-1)
    summits = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    rivals = summits[values[summits] >= _RIVAL * values.max()]
    main = rivals[np.abs(np.sin(angles[rivals]) - math.sin(pointing)).argmin()]

    def climb(index: int) -> tuple[float, float]:
        return _climb(amplitude, angles[max(index - 1, 0)], angles[min(index + 1, angles.size - 1)])

    peak_angle, peak = climb(main)

    def highest(candidates: list[int]) -> float | None:
        return climb(max(candidates, key=lambda index: values[index]))[1] / peak if candidates else None

    # A defocused beam ripples about half power, so the main lobe reaches on to half amplitude.
    faint = np.flatnonzero(values < peak / 2)
    start, stop = faint[faint < main].max(initial=-1) + 1, faint[faint > main].min(initial=angles.size)
    half = peak / math.sqrt(2)
    left, right = start + np.flatnonzero(values[start:stop] >= half)[[0, -1]]
    beamwidth = None
    if left > 0 and right < angles.size - 1:
        beamwidth = _crossing(amplitude, half, angles[right], angles[right + 1])
        beamwidth -= _crossing(amplitude, half, angles[left], angles[left - 1])
    to_left, to_right = summits[summits < start].tolist(), summits[summits >= stop].tolist()
    first, overall = highest(to_left[-1:] + to_right[:1]), highest(to_left + to_right)
    return Lobes(angles, values / peak, peak, peak_angle, beamwidth, first, overall)


def _climb(amplitude: Amplitude, low: float, high: float) -> tuple[float, float]:
    for _ in range(_ZOOMS):
        angles = np.linspace(low, high, _SAMPLES_PER_ZOOM)
        values = amplitude(angles)
        best = int(values.argmax())
        low, high = angles[max(best - 1, 0)], angles[min(best + 1, angles.size - 1)]
    return float(angles[best]), float(values[best])


def _crossing(amplitude: Amplitude, level: float, inside: float, outside: float) -> float:
    for _ in range(_ZOOMS):
        angles = np.linspace(inside, outside, _SAMPLES_PER_ZOOM)
        above = max(1, min(int(np.cumprod(amplitude(angles) >= level).sum()), angles.size - 1))
        inside, outside = angles[above - 1], angles[above]
    return float(inside + outside) / 2

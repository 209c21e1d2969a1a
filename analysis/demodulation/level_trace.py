"""Finds and measures a line in a spectrum analyser's trace. Powers are squared peak volts.

A trace has no phase, and its detector and averaging are often unknown. So a line's amplitude is the level as
shown, with the noise in it, and its sigma is what the floor beside it does to one sweep.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.demodulation.tone import CLEAR, Tone
from labctl.analysis.errors import InputError

Floats = NDArray[np.float64]

FALSE_ALARMS = 1e-6  # a trace, if the floor were known exactly
FLANK = 50  # points on each side of a line that show the floor, or an eighth of the trace if that is more
SHORT_FLANK = 8
SKIRT = 2.5  # widths from its top, where a Gaussian filter is 75 dB down
MOST_CANDIDATES = 50


@dataclass(frozen=True, eq=False)
class Swept:
    """Level against rising frequency. `bandwidth` is the resolution bandwidth, or 0 if unknown."""

    frequencies: Floats
    powers: Floats
    bandwidth: float = 0.0

    def find(self, band: tuple[float, float] | None = None) -> Tone | None:
        """The highest line that stands out of the floor."""
        return next(self.lines(band), None)

    def lines(self, band: tuple[float, float] | None = None) -> Iterator[Tone]:
        """The lines between the two frequencies of `band`, highest first."""
        return (tone for tone, _ in self._lines(*(band or (0, math.inf))))

    def at(self, frequency: float) -> Tone:
        """The top of the line that covers `frequency`. With none there, the nearest point."""
        axis = self.frequencies
        index = int(np.abs(axis - frequency).argmin())
        step = self._step(index)
        if not axis[0] - step / 2 <= frequency <= axis[-1] + step / 2:
            raise InputError(
                f"the trace runs from {axis[0]:.9g} to {axis[-1]:.9g} Hz. "
                f"Give a frequency in that range, not {frequency:.9g} Hz."
            )
        if index < self._start:
            raise InputError(
                f"{frequency:.9g} Hz lies under the analyser's own line at 0 Hz. "
                "Record it with a narrower resolution bandwidth, or give a higher frequency."
            )
        reach = max(step, self._width(index) * step, self.bandwidth)
        for tone, width in self._lines(frequency - 2 * reach, frequency + 2 * reach):
            if abs(tone.frequency - frequency) <= max(step, width / 2):
                return replace(tone, frequency=frequency, frequency_sigma=None)
        width = max(1, round(self.bandwidth / step))
        return _tone(frequency, self.powers[index], _noise(self._flanks(index, min(width, axis.size))))

    def higher_than(self, line: Tone) -> float | None:
        """The frequency of the highest point, if that is 3 dB above `line`."""
        top = self._start + int(self.powers[self._start :].argmax())
        return float(self.frequencies[top]) if self.powers[top] > 2 * line.amplitude**2 else None

    @cached_property
    def _start(self) -> int:
        """The first point past the analyser's own line at 0 Hz, its skirt and the mirror image below it."""
        axis, powers = self.frequencies, self.powers
        if axis[0] > max(SKIRT * self.bandwidth, 2 * self._step(0)):
            return 0
        index = int(np.searchsorted(axis, self.bandwidth))
        if index >= axis.size - 1:
            return axis.size
        index += int(powers[index : index + 3].argmax()) if not self.bandwidth else 0
        rises = np.flatnonzero(np.diff(powers[index:]) > 0)
        return index + int(rises[0]) if rises.size else axis.size

    def _step(self, index: int) -> float:
        return float(np.diff(self.frequencies[max(0, index - 1) : index + 2]).mean())

    def _width(self, index: int) -> int:
        """How many points around this one lie within 3 dB of it or above."""
        low = self.powers < self.powers[index] / 2
        sides = (low[self._start : index][::-1], low[index + 1 :])
        return 1 + sum(int(side.argmax()) if side.any() else side.size for side in sides)

    def _flanks(self, index: int, width: int) -> list[Floats]:
        """The points beyond a line's skirt on each side. Where the span ends first, the other side serves
        alone if the line has fallen by 3 dB, and else the outermost points do.
        """
        gap, count = math.ceil(SKIRT * width), max(FLANK, self.powers.size // 8)
        sides = (self.powers[self._start : index][::-1], self.powers[index + 1 :])
        whole = [side for side in sides if side.size >= gap + SHORT_FLANK]
        if whole and all(np.any(side < self.powers[index] / 2) for side in sides):
            return [side[gap:][:count] for side in whole]
        return [side[min(gap, side.size * 7 // 8) :][:count] for side in sides if side.size]

    def _rise(self, index: int, width: int) -> float:
        """How much 1/f^2 noise would be higher here than just above, where too little lies below to tell."""
        gap = math.ceil(SKIRT * width)
        if index - self._start >= gap + SHORT_FLANK:
            return 1.0
        above = self.frequencies[min(index + gap + SHORT_FLANK // 2, self.frequencies.size - 1)]
        return float(above / max(self.frequencies[index], above / 30)) ** 2

    def _candidates(self, tops: NDArray[np.intp]) -> list[int]:
        """The highest tops and, for a floor that slopes, those highest above their block's median."""
        size = min(FLANK, self.powers.size)
        medians = np.median(self.powers[: self.powers.size // size * size].reshape(-1, size), axis=1)
        heights = self.powers[tops]
        ratios = heights / np.maximum(medians[np.minimum(tops // size, medians.size - 1)], 1e-60)
        best = np.union1d(np.argsort(-heights)[:MOST_CANDIDATES], np.argsort(-ratios)[:MOST_CANDIDATES])
        return [int(top) for top in tops[best[np.argsort(-heights[best], kind="stable")]]]

    def _lines(self, low: float, high: float) -> Iterator[tuple[Tone, float]]:
        """Each line with its width in Hz."""
        axis, powers = self.frequencies, self.powers
        tops = 1 + np.flatnonzero((powers[1:-1] > powers[:-2]) & (powers[1:-1] >= powers[2:]))
        tops = tops[(tops > self._start) & (axis[tops] >= low) & (axis[tops] <= high)]
        taken = np.zeros(axis.size, bool)
        for top in self._candidates(tops):
            if taken[top]:
                continue
            width = self._width(top)
            flanks = self._flanks(top, width)
            if not powers[top] > _threshold(flanks, axis.size) * self._rise(top, width):
                continue
            taken[max(0, top - width) : top + width + 1] = True
            tone, step = _tone(axis[top], powers[top], _noise(flanks)), self._step(top)
            # Noise moves the highest point about on the line's round top.
            wander = width * step * math.sqrt(tone.sigma / tone.amplitude) / 3
            yield replace(tone, frequency_sigma=math.hypot(step / math.sqrt(12), wander)), width * step


@dataclass(frozen=True, eq=False)
class ZeroSpan:
    """Level against time at one frequency, which is NaN if the file does not give it."""

    frequency: float
    powers: Floats
    bandwidth: float = 0.0

    def find(self, band: tuple[float, float] | None = None) -> Tone | None:
        """The mean level, if it is steadier than noise."""
        tone = self.at(self.frequency)
        return tone if tone.amplitude > CLEAR * tone.sigma else None

    def at(self, frequency: float) -> Tone:
        if abs(frequency - self.frequency) > max(self.bandwidth / 2, 1e-6 * self.frequency):
            raise InputError(
                f"it was taken in zero span at {self.frequency:.9g} Hz, and shows nothing of "
                f"{frequency:.9g} Hz. Leave out the frequency."
            )
        # A tone of power S in noise of power N has the mean S + N and the variance 2 S N + N^2.
        mean = float(self.powers.mean())
        return _tone(frequency, mean, mean - math.sqrt(max(0, mean**2 - float(self.powers.var()))))


def _tone(frequency: float, power: float, noise: float) -> Tone:
    sigma = math.sqrt(max(noise / 2, 1e-16 * power, 1e-60))
    return Tone(float(frequency), math.sqrt(power), math.nan, sigma, math.nan)


def _noise(flanks: list[Floats]) -> float:
    """The floor's mean power, without the other lines in it."""
    full = [flank for flank in flanks if flank.size >= SHORT_FLANK] or flanks
    means = [float(flank[flank <= 10 * np.median(flank)].mean()) for flank in full]
    return float(math.prod(means) ** (1 / len(means))) if means else 0.0


def _threshold(flanks: list[Floats], points: int) -> float:
    """The power that noise does not reach between these flanks."""
    medians = [max(float(np.median(flank)), 1e-60) for flank in flanks]
    scaled = np.concatenate([flank / median for flank, median in zip(flanks, medians, strict=True)])
    # The higher side counts, so a slope or a step is no line. At an end, the nearest points show the slope.
    if len(flanks) == 1 or min(flank.size for flank in flanks) < SHORT_FLANK:
        medians += [float(np.median(flank[:SHORT_FLANK])) for flank in flanks]
    # Raw noise is exponential in power: each step from the median to the upper quartile halves its chance.
    # Averaging and peak detectors shorten both that step and the tail.
    halving = min(float(np.quantile(scaled, 0.75)) - 1, 1.0)
    unsure = 1 + 2 / math.sqrt(scaled.size)
    return max(medians) * max(2.0, 1 + unsure * halving * math.log2(points / FALSE_ALARMS))

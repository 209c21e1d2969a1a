"""A digitizer that takes waveforms: it ranges itself, demodulates, and follows a strong beat."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.demodulation import Tone, demodulate, find_tone
from labctl.analysis.errors import InputError
from labctl.devices.digitizer import Capture, Digitizer
from labctl.devices.link import LinkError

SAMPLES_PER_PERIOD = 20
FEWEST_SAMPLES_PER_PERIOD = 4
RANGING_STEPS = 16
LARGEST_STEP = 30  # from one range to the next
DC_BINS = 32
CONVERTER_STEPS = 256  # steps of a fifth of the noise add under 0.1 dB to it
# Following the beat picks the largest amplitude nearby, which is harmless only far above the noise.
FOLLOW_ABOVE_SIGMAS = 15


@dataclass(frozen=True, eq=False)
class Waveform:
    volts: NDArray[np.float64]
    interval: float
    clipped: bool
    time: float  # on the clock, at the middle of the record


class Scope(Digitizer):
    """A driver gives `_set_up`, `_write_range` and `_acquire`."""

    span_range = (8e-3, 40.0)  # volts over the whole screen
    most_samples = 1_000_000

    def __init__(self, address: str, **kwargs: Any) -> None:
        super().__init__(address, **kwargs)
        self.waveforms: list[Waveform] = []  # of the last trigger
        self._record: tuple[float, int] | None = None  # the duration and samples that the scope is set to
        self._span, self._offset = self.span_range[1], 0.0
        self._offset_limit = (0.0, 0.0)  # a level, and the narrowest range that could be offset to it

    def stage(self) -> list[object]:
        self._record = None  # someone may have turned the knobs
        return list(super().stage())

    def check_beat(self, frequency: float) -> None:
        shortest, longest = 1 / frequency, self.most_samples / FEWEST_SAMPLES_PER_PERIOD / frequency
        if not shortest * (1 - 1e-9) <= self.window.get() <= longest:
            raise InputError(
                f"{self.key('window')}: {self.window.get():g} s does not suit a beat of {frequency:g} Hz. "
                f"Give {shortest:g} to {longest:g} s, and raise {self.key('averages')} for more."
            )

    def _measure(self) -> None:
        self.waveforms = []
        super()._measure()

    def _capture(self) -> Capture:
        waveform = self._ranged_waveform(self.window.get())
        self.waveforms.append(waveform)
        tone = demodulate(waveform.volts, waveform.interval, self.frequency.get())
        width = 1 / (waveform.interval * len(waveform.volts))
        strong = tone.amplitude > FOLLOW_ABOVE_SIGMAS * tone.sigma and not waveform.clipped
        if strong and self.beat_tolerance and tone.frequency > 10 * width:
            near = find_tone(
                waveform.volts, waveform.interval, (tone.frequency - width, tone.frequency + width)
            )
            # Within a fiftieth of a bin, the amplitude is right to 0.07 %.
            if near and abs(near.frequency - tone.frequency) > max(
                4 * (near.frequency_sigma or 0), width / 50
            ):
                tone = near
                self.frequency.put(float(near.frequency))
        return Capture(tone, waveform.clipped, waveform.time, _dc_sigma(waveform, tone))

    def _search(self, band: tuple[float, float]) -> float | None:
        # Ten windows make the frequency good to a small part of one window's bin, even from a sidelobe.
        window = self.window.get()
        longest = self.most_samples / SAMPLES_PER_PERIOD / band[1]
        waveform = self._ranged_waveform(max(window, min(max(10 * window, 1000 / band[1]), longest)))
        tone = find_tone(waveform.volts, waveform.interval, band)
        return None if tone is None else float(tone.frequency)

    def _ranged_waveform(self, duration: float) -> Waveform:
        """Keep the range while it serves, since each range has a gain error of its own."""
        narrowest, widest = self.span_range
        floor, closed_in = narrowest, False
        for _ in range(RANGING_STEPS):
            waveform = self.attempt(lambda: self._checked_waveform(duration))
            low, high = float(waveform.volts.min()), float(waveform.volts.max())
            middle = (low + high) / 2
            if waveform.clipped:
                if self._span >= widest:
                    break
                if closed_in:  # too far, so that range is not tried again
                    floor = 2 * self._span
                # A flat record is wholly off the screen, by any amount.
                span = min(self._span * (LARGEST_STEP if high == low else 2), widest)
            else:
                if abs(middle - self._offset_limit[0]) < self._offset_limit[1] / 8:
                    floor = max(floor, self._offset_limit[1])
                # A few steps of the converter hide the signal's size, so close in by stages.
                span = max(1.6 * (high - low), self._span / LARGEST_STEP, floor)
                if span > self._span / 1.5 or self._span / CONVERTER_STEPS < _noise(waveform) / 5:
                    break
                closed_in = True
            if not self._set_range(span, middle) and not waveform.clipped:
                break
        return waveform

    def _set_range(self, span: float, middle: float) -> bool:
        """False if the scope stays as it was."""
        before, wanted = self._span, span
        while True:
            self._span, self._offset = self.attempt(functools.partial(self._write_range, span, middle))
            # Narrow ranges allow only small offsets.
            if abs(self._offset - middle) < self._span / 8 or span >= self.span_range[1]:
                break
            span = min(2 * span, self.span_range[1])
        if span > wanted:
            self._offset_limit = (middle, self._span)
        return not math.isclose(self._span, before, rel_tol=0.01)

    def _checked_waveform(self, duration: float) -> Waveform:
        frequency = self.frequency.get()
        record, self._record = self._record, None  # after any failure, set up afresh
        if (
            record is None
            or record[0] != duration
            or record[1] < duration * frequency * SAMPLES_PER_PERIOD / 2
        ):
            # Two digits, so that the record keeps its length while the beat wanders.
            samples = int(float(f"{duration * frequency * SAMPLES_PER_PERIOD:.2g}"))
            record = (duration, max(100, samples))
            self._set_up(duration, min(record[1], self.most_samples))
            self._span, self._offset = self._write_range(self._span, self._offset)
        waveform = self._acquire(duration)
        if len(waveform.volts) * waveform.interval < 0.95 * duration:
            raise LinkError(f"the waveform has only {len(waveform.volts)} samples")
        if waveform.interval * frequency > 1.01 / FEWEST_SAMPLES_PER_PERIOD:
            raise LinkError(
                f"samples {waveform.interval:g} s apart are too slow; shorten {self.key('window')}"
            )
        self._record = record
        return waveform

    def _set_up(self, duration: float, samples: int) -> None:
        """Select the channel, DC coupling, and a record of at least `duration` with about `samples`."""
        raise NotImplementedError

    def _write_range(self, span: float, middle: float) -> tuple[float, float]:
        """Ask for `span` volts around `middle`, and return what the scope made of both."""
        raise NotImplementedError

    def _acquire(self, duration: float) -> Waveform:
        """Take a fresh record. Raise `LinkError` if it is empty or incomplete."""
        raise NotImplementedError


def _noise(waveform: Waveform) -> float:
    """The rms of the broadband noise. Third differences leave almost nothing of the beat."""
    return float(np.diff(waveform.volts[:2000], 3).std()) / math.sqrt(20)


def _dc_sigma(waveform: Waveform, tone: Tone) -> float:
    """From the noise at the lowest frequencies, where a laser has more of it than at the beat."""
    count = len(waveform.volts)
    bins = min(DC_BINS, int(tone.frequency * waveform.interval * count / 2))
    if bins < DC_BINS / 4:
        return tone.sigma / math.sqrt(2)
    phases = math.tau * tone.frequency * waveform.interval * np.arange(count) + tone.phase
    lowest = np.fft.rfft(waveform.volts - tone.amplitude * np.cos(phases))[1 : bins + 1]
    return math.sqrt(np.vdot(lowest, lowest).real / bins) / count

"""The base class of oscilloscopes: autoranging, demodulation, and tracking of the beat frequency."""

import functools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.demodulation import Tone, demodulate, find_tone
from labctl.analysis.errors import InputError
from labctl.devices import replies
from labctl.devices.roles.digitizer import Capture, Digitizer
from labctl.devices.roles.instrument import Problem
from labctl.devices.wire.link import LinkError

FEWEST_SAMPLES_PER_PERIOD = 4
RANGING_STEPS = 16
LARGEST_STEP = 30  # from one range to the next
# Steps of a fifth of the noise add under 0.1 dB to it. Finer converters have as much noise of their own.
CONVERTER_STEPS = 256
DC_BINS = 32


@dataclass(frozen=True, eq=False)
class Waveform:
    """One oscilloscope record, as a scope's `_acquire` hook returns it.

    Parameters
    ----------
    volts : ndarray
        The samples, in V.
    interval : float
        Time between samples, in s.
    clipped : bool
        Whether any sample lies at the end of the converter's range.
    time : float
        The middle of the record on the bench's clock, in s.

    Examples
    --------
    >>> import numpy as np
    >>> waveform = labctl.devices.Waveform(np.zeros(1000), interval=1e-6, clipped=False, time=0.0)
    >>> waveform.volts.size * waveform.interval
    0.001
    """

    volts: NDArray[np.float64]
    interval: float
    clipped: bool
    time: float  # on the clock, at the middle of the record


class Preamble(NamedTuple):
    """The reply to `:WAV:PRE?`. Makers agree on the fields, but not on the unit of `origin`."""

    format: float
    type: float
    points: float
    averages: float
    interval: float
    start: float
    start_index: float
    volts_per_code: float
    origin: float
    reference: float

    @classmethod
    def parse(cls, reply: str) -> Self:
        return cls(*map(replies.number, replies.fields(reply, len(cls._fields))))


class Scope(Digitizer):
    """A `Digitizer` that records waveforms, sets its own vertical range, and demodulates in software.

    A driver implements `_set_up`, `_write_range` and `_acquire`.

    Parameters
    ----------
    address : str
        A VISA resource name or a serial port.
    **kwargs
        The keywords of `Digitizer`. The option `samples_per_period` (default 20) sets the sample rate.

    Attributes
    ----------
    waveforms : list of Waveform
        The records of the last trigger.

    Examples
    --------
    >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
    ...     bench.digitizer.averages.put(2)
    ...     bench.digitizer.trigger().wait()
    ...     len(bench.digitizer.waveforms)
    2
    """

    default_options: ClassVar[Mapping[str, Any]] = {"samples_per_period": 20}
    span_range = (8e-3, 40.0)  # volts over the whole screen
    most_samples = 1_000_000

    def __init__(self, address: str, **kwargs: Any) -> None:
        super().__init__(address, **kwargs)
        self._samples_per_period: int = self.options.get("samples_per_period", 20)
        if not 10 <= self._samples_per_period <= 10_000:
            raise InputError(
                f"{self.key('options.samples_per_period')}: {self._samples_per_period} is out of range. "
                "Give 10 to 10000."
            )
        self.waveforms: list[Waveform] = []  # of the last trigger
        self._record: tuple[float, int] | None = None  # the duration and samples that the scope is set to
        self._span, self._offset = self.span_range[1], 0.0
        self._offset_limit = (0.0, 0.0)  # a level, and the narrowest range that could be offset to it
        self._scaling: tuple[float, ...] = ()  # of the records since the range was written
        self._last_volts = np.zeros(0)
        self._warned = False

    def stage(self) -> list[object]:
        self._record, self._warned = None, False  # someone may have turned the knobs
        return list(super().stage())

    def check_beat(self, frequency: float) -> None:
        shortest, longest = 1 / frequency, self.most_samples / FEWEST_SAMPLES_PER_PERIOD / frequency
        if not shortest * (1 - 1e-9) <= self.window.get() <= longest:
            raise InputError(
                f"{self.key('window')}: {self.window.get():g} s does not suit a beat of {frequency:g} Hz. "
                f"Give {shortest:g} to {longest:g} s, and raise {self.key('averages')} for more."
            )

    def _inputs(self) -> int:
        """The number of channels, from the last digit of the model number."""
        model = re.match(r"[^,]*,[^,\d]*\d{2,3}([24])(?!\d)", self.identity.get())
        return int(model[1]) if model else self.channels

    def _problems(self) -> list[Problem]:
        if self.channel <= self._inputs():
            return []
        return [Problem(f"this model has {self._inputs()} channels. Correct {self.key('channel')}.")]

    def _measure(self) -> None:
        self.waveforms = []
        super()._measure()

    def _capture(self) -> Capture:
        waveform = self._ranged_waveform(self.window.get())
        self.waveforms.append(waveform)
        tone = demodulate(waveform.volts, waveform.interval, self.frequency.get())
        width, residual = 1 / (waveform.interval * len(waveform.volts)), _Residual(waveform, tone)
        # A fit of the frequency takes as long as all the rest, so a quick estimate comes first.
        # Noise alone scatters that by 0.55 sigma / amplitude bins, and the fit asks for four times as much.
        least = width * max(0.01, 1.5 * tone.sigma / (tone.amplitude or math.inf))
        if not waveform.clipped and tone.frequency > 10 * width and abs(residual.detuning()) > least:
            band = (tone.frequency - width, tone.frequency + width)
            tone = self._follow(tone, lambda: find_tone(waveform.volts, waveform.interval, band))
            residual = residual if tone is residual.tone else _Residual(waveform, tone)
        return Capture(tone, waveform.clipped, waveform.time, residual.dc_sigma())

    def _search(self, band: tuple[float, float]) -> float | None:
        longest = self.most_samples / self._samples_per_period / band[1]
        waveform = self._ranged_waveform(max(self.window.get(), min(self._search_duration(band), longest)))
        tone = find_tone(waveform.volts, waveform.interval, band)
        return None if tone is None else float(tone.frequency)

    def _ranged_waveform(self, duration: float) -> Waveform:
        """Acquire with autoranging. The range changes only when it must, as each has its own gain error."""
        floor, widest = self.span_range
        closed_in = False
        for _ in range(RANGING_STEPS):
            waveform = self.attempt(lambda: self._checked_waveform(duration))
            low, high = float(waveform.volts.min()), float(waveform.volts.max())
            middle = (low + high) / 2
            if waveform.clipped:
                if self._span >= widest and abs(self._offset) < widest / 8:
                    break
                if closed_in:  # too far, so that range is not tried again
                    floor = 2 * self._span
                # A flat record is wholly off the screen, by any amount.
                span = self._span * (LARGEST_STEP if high == low else 2)
                self._set_range(*((span, middle) if span < widest else (widest, 0.0)))
                continue
            # A few steps of the converter hide the signal's size, so close in by stages.
            span = self._span_for(max(1.6 * (high - low), self._span / LARGEST_STEP, floor))
            if span > self._span / 1.5 or self._span / CONVERTER_STEPS < _noise(waveform) / 5:
                break
            level, narrowest = self._offset_limit
            if abs(middle - level) < narrowest / 8 and self._span <= narrowest:
                self._warn_of_offset(waveform, middle)
                break
            closed_in = True
            self._set_range(span, middle)
        return waveform

    def _warn_of_offset(self, waveform: Waveform, level: float) -> None:
        drowned = abs(level) > 1 and _noise(waveform) < self._span / CONVERTER_STEPS
        if drowned and self.beat_found.get() and not self._warned:
            self._warned = True
            self.incidents.append(
                f"{self.name}: a DC level of {level:.2g} V keeps it on a wide range, where its own noise "
                "widens the error bars. Lower the detector's gain until the level is below 1 V."
            )

    def _set_range(self, span: float, middle: float) -> None:
        wanted = span
        while True:
            self.attempt(functools.partial(self._apply_range, span, middle))
            # Narrow ranges allow only small offsets.
            if abs(self._offset - middle) < self._span / 8 or span >= self.span_range[1]:
                break
            span = min(2 * max(span, self._span), self.span_range[1])
        if span > wanted or self._span > 1.2 * self._span_for(wanted):
            self._offset_limit = (middle, self._span)

    def _apply_range(self, span: float, middle: float) -> None:
        self._scaling = ()
        actual_span, actual_middle = self._write_range(span, middle)
        if not span / 10 < actual_span < span * 10 or abs(actual_middle) > abs(middle) + actual_span:
            raise LinkError(f"gives a range of {actual_span:g} V around {actual_middle:g} V for {span:g} V")
        self._span, self._offset = actual_span, actual_middle

    def _checked_waveform(self, duration: float) -> Waveform:
        frequency = self.frequency.get()
        wanted = duration * frequency * self._samples_per_period
        record, self._record = self._record, None  # after any failure, set up afresh
        if record is None or record[0] != duration or record[1] < wanted / 2:
            # Two digits, so that the record keeps its length while the beat wanders.
            record = (duration, max(100, int(float(f"{wanted:.2g}"))))
            self._set_up(duration, min(record[1], self.most_samples))
            self._apply_range(self._span, self._offset)
        waveform = self._acquire(duration)
        if len(waveform.volts) * waveform.interval < 0.95 * duration:
            raise LinkError(f"the waveform has only {len(waveform.volts)} samples")
        if waveform.interval * frequency > 1.01 / FEWEST_SAMPLES_PER_PERIOD:
            raise LinkError(
                f"samples {waveform.interval:g} s apart are too slow; shorten {self.key('window')}"
            )
        # Noise never repeats itself.
        if np.array_equal(waveform.volts, self._last_volts) and np.ptp(waveform.volts):
            raise LinkError("sent the last waveform again")
        self._record, self._last_volts = record, waveform.volts
        return waveform

    def _check_scaling(self, preamble: Preamble) -> None:
        """Detect a front-panel change, such as the probe factor, which would scale every reading."""
        if min(preamble.interval, preamble.volts_per_code) <= 0:
            raise LinkError("has no waveform")
        scaling = (preamble.interval, preamble.volts_per_code, preamble.origin)
        if self._scaling not in ((), scaling):
            raise LinkError("its settings were changed")
        self._scaling = scaling

    def _span_for(self, volts: float) -> float:
        """The narrowest range of the scope that holds `volts`."""
        return volts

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


class _Residual:
    """A waveform minus its fitted tone."""

    def __init__(self, waveform: Waveform, tone: Tone) -> None:
        self.tone, self._times = tone, waveform.interval * np.arange(len(waveform.volts))
        self._phases = math.tau * tone.frequency * self._times + tone.phase
        self._volts = waveform.volts - tone.dc - tone.amplitude * np.cos(self._phases)

    def detuning(self) -> float:
        """The true frequency minus the demodulation frequency, in Hz, to first order."""
        change = -math.tau * (self._times - self._times[-1] / 2) * np.sin(self._phases)
        return float(self._volts @ change / (change @ change)) / max(self.tone.amplitude, self.tone.sigma)

    def dc_sigma(self) -> float:
        """The DC level's standard error, from the lowest Fourier bins, where laser noise is largest."""
        bins = min(DC_BINS, int(self.tone.frequency * self._times[-1] / 2))
        if bins < DC_BINS / 4:
            return self.tone.sigma / math.sqrt(2)
        lowest = np.fft.rfft(self._volts)[1 : bins + 1]
        return math.sqrt(np.vdot(lowest, lowest).real / bins) / len(self._volts)

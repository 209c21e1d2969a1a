"""Spectrum analysers as the beat reader: amplitude, noise and frequency from sweeps in zero span.

The fit expects each capture to be the magnitude of the beat plus complex noise. One sample of the resolution
filter's output is exactly that, and a mean over a trace is not. So the filter is the window: its noise
bandwidth is 1 / `window`. The noise is measured to both sides of the beat, and the frequency on the filter's
flanks. Powers are squared peak volts throughout.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, ClassVar

from ophyd import Component

from labctl.analysis.demodulation import Tone
from labctl.analysis.errors import InputError
from labctl.devices.families.analyser_sweeps import NOISE_BANDWIDTH, SweptAnalyser, Trace
from labctl.devices.roles.digitizer import WATCH_SECONDS, Capture
from labctl.devices.roles.signals import Value

FEWEST_PERIODS = 20  # in a window, which keeps every filter clear of the analyser's own line at 0 Hz
NARROWEST, WIDEST = 1.0, 300e3  # resolution bandwidths, in Hz
NOISE_SAMPLES = 50  # independent ones on each side, which give sigma to 5 %
NOISE_WIDTH, NOISE_OFFSET = 100, 4  # the noise filter over the beat's, at most; its widths from the beat
SPUR = 3.0  # one side has this much more noise than the other by chance in 1 of 10^7 captures
SEARCH_NARROWING, MOST_SEARCH_WIDTHS, POINTS_IN_WIDTH = 5, 3000, 3
CONFIRM_SAMPLES, CONFIRM_ABOVE = 8, 4.0  # on each flank; times the noise
FLANK_SLOPE = 8 * math.log(2)  # of the log of the flanks' ratio, for a shift of one Gaussian bandwidth


class _Window(Value):
    """Holds the window that the nearest filter really gives, since noise densities are worked out from it."""

    def put(self, value: Any, **kwargs: Any) -> None:
        super().put(self._nearest(value), **kwargs)

    def set(self, value: Any, **kwargs: Any) -> Any:
        return super().set(self._nearest(value), **kwargs)  # which waits until it reads back that value

    def _nearest(self, window: float) -> float:
        if window > 0 and NARROWEST / 1.1 <= (wanted := 1 / (NOISE_BANDWIDTH * window)) <= WIDEST * 1.1:
            return float(f"{1 / (NOISE_BANDWIDTH * self.parent._nearest_bandwidth(wanted)):.4g}")
        return window


class SpectrumAnalyser(SweptAnalyser):
    window = Component(_Window, units="s", kind="config")

    default_options: ClassVar[Mapping[str, Any]] = {"attenuation": 10}
    reads_dc = False
    can_fly = False  # it does not tell how long after the command a sweep starts

    bandwidth_steps: ClassVar[tuple[float, ...]]  # in each decade
    lowest_frequencies: ClassVar[Mapping[str, float]]  # by a part of the identity; the first that fits

    def check_beat(self, frequency: float) -> None:
        self._check_window(frequency)
        self.connect()
        lowest = next(low for model, low in self.lowest_frequencies.items() if model in self.identity.get())
        if frequency < (least := lowest / (1 - 1.25 * NOISE_OFFSET / FEWEST_PERIODS)):
            raise InputError(
                f"signal.beat_frequency: this analyser starts at {lowest:g} Hz, and the noise is measured "
                f"below the beat too. Give {math.ceil(least)} Hz or more."
            )

    def _check_window(self, frequency: float, periods: float = FEWEST_PERIODS) -> None:
        window = self.window.get()
        if window > 1.001 / (NOISE_BANDWIDTH * NARROWEST):
            raise InputError(
                f"{self.key('window')}: {window:g} s needs a filter narrower than the analyser's "
                f"{NARROWEST:g} Hz. Give 1 s or less, and raise {self.key('averages')}."
            )
        if window < 0.999 * (shortest := max(periods / frequency, 1 / (NOISE_BANDWIDTH * WIDEST))):
            raise InputError(
                f"{self.key('window')}: {window:g} s is too short for a spectrum analyser at "
                f"{frequency:g} Hz. Give {1.5 * shortest:.2g} s or more."
            )

    def _nearest_bandwidth(self, wanted: float) -> float:
        return _nearest_step(min(max(wanted, NARROWEST), WIDEST), self.bandwidth_steps)

    @property
    def _bandwidth(self) -> float:
        return self._nearest_bandwidth(1 / (NOISE_BANDWIDTH * self.window.get()))

    def _capture(self) -> Capture:
        frequency = self.frequency.get()
        self._check_window(frequency, FEWEST_PERIODS / 2)  # a stock plan checks nothing first
        # A capture takes many windows, and an alignment can hold it up for longer than a lock stays lost.
        self._next_watch = min(self._next_watch, self.clock.now() + WATCH_SECONDS)
        self._overloaded, bandwidth = False, self._bandwidth
        noise = self._noise_density(frequency) * bandwidth

        def tone_in(trace: Trace, at: float) -> Tone:
            return Tone(at, math.sqrt(trace.powers[-1]), math.nan, math.sqrt(noise / 2), math.nan)

        trace = self._zero_span(frequency, bandwidth)
        tone = tone_in(trace, frequency)
        if not self._overloaded and self._follow(tone, lambda: self._tone_near(tone)) is not tone:
            trace = self._zero_span(self.frequency.get(), bandwidth)
            tone = tone_in(trace, self.frequency.get())
        return Capture(tone, self._overloaded, trace.time)

    def _noise_density(self, frequency: float) -> float:
        """The noise power beside the beat, for each hertz of resolution bandwidth."""
        width = self._nearest_bandwidth(min(frequency / FEWEST_PERIODS, NOISE_WIDTH * self._bandwidth))
        low, high = sorted(self._to_both_sides(frequency, NOISE_OFFSET * width, width, NOISE_SAMPLES))
        return (low if high > SPUR * low else (low + high) / 2) / width

    def _to_both_sides(self, frequency: float, offset: float, bandwidth: float, samples: int) -> list[float]:
        traces = (self._zero_span(frequency + side * offset, bandwidth, samples) for side in (-1, 1))
        return [float(trace.powers.mean()) for trace in traces]

    def _flanks(self, frequency: float, bandwidth: float, noise: float, samples: int) -> tuple[float, float]:
        """The tone's frequency from the filter's two 3 dB points, and the mean power there."""
        powers = self._to_both_sides(frequency, bandwidth / 2, bandwidth, samples)
        below, above = (max(power - noise, noise) for power in powers)
        shift = min(max(math.log(above / below) / FLANK_SLOPE, -1), 1)
        return frequency + shift * bandwidth, sum(powers) / 2

    def _tone_near(self, tone: Tone) -> Tone:
        frequency, power = self._flanks(tone.frequency, self._bandwidth, 2 * tone.sigma**2, 0)
        error = self._bandwidth / FLANK_SLOPE * math.sqrt(8 / power) * tone.sigma
        return Tone(frequency, tone.amplitude, math.nan, tone.sigma, math.nan, error)

    def _search(self, band: tuple[float, float]) -> float | None:
        """Take the highest point of a sweep over the band, and confirm it with ever narrower filters."""
        centre, span = sum(band) / 2, band[1] - band[0]
        self._check_window(centre, FEWEST_PERIODS / 2)
        finest = self._nearest_bandwidth(self._bandwidth / SEARCH_NARROWING)
        bandwidth = max(finest, self._nearest_bandwidth(span / MOST_SEARCH_WIDTHS))
        span = max(span, 10.0)  # the narrowest that they sweep
        # A whole number of hundreds, plus one, suits every model.
        points = 100 * math.ceil(POINTS_IN_WIDTH * span / bandwidth / 100) + 1
        powers = self._swept(centre, span, bandwidth, points).powers
        frequency = centre + span * (int(powers.argmax()) / (points - 1) - 0.5)
        density = self._noise_density(frequency)
        while True:
            frequency, power = self._flanks(frequency, bandwidth, density * bandwidth, CONFIRM_SAMPLES)
            if power < CONFIRM_ABOVE * density * bandwidth:
                return None
            if bandwidth <= finest:
                return frequency if abs(frequency - centre) <= span / 2 + bandwidth else None
            bandwidth = max(finest, self._nearest_bandwidth(bandwidth / SEARCH_NARROWING))


@functools.lru_cache(maxsize=64)
def _nearest_step(wanted: float, in_decade: tuple[float, ...]) -> float:
    steps = (round(step * 10**decade, 1) for decade in range(6) for step in in_decade)
    return float(min(steps, key=lambda step: abs(math.log(step / wanted))))

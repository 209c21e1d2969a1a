"""The role of whatever reads the photodetector: each trigger gives the beat's amplitude and its error."""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ophyd import Component
from ophyd.status import Status

from labctl.analysis.demodulation import Tone
from labctl.devices.roles.instrument import Instrument
from labctl.devices.roles.signals import Value
from labctl.devices.wire.link import LinkError

# Following the beat picks the largest amplitude nearby, which is harmless only far above the noise.
FOLLOW_ABOVE_SIGMAS = 15
WATCH_SECONDS = 0.5  # a lock that is lost takes longer than this to return


@dataclass(frozen=True)
class Capture:
    tone: Tone
    clipped: bool
    time: float  # on the clock, at the middle of the record
    dc_sigma: float = math.nan  # the standard error of `tone.dc`


class Digitizer(Instrument):
    """Captures have no common phase, so `averages` of them are averaged in power."""

    amplitude = Component(Value, units="V", precision=9, kind="hinted")
    sigma = Component(Value, units="V", precision=9, kind="normal")
    snr = Component(Value, units="dB", precision=1, kind="normal")
    dc = Component(Value, units="V", kind="normal")
    dc_sigma = Component(Value, units="V", precision=9, kind="normal")
    frequency = Component(Value, value=100e3, units="Hz", precision=1, kind="normal")
    clipped = Component(Value, value=False, kind="normal")
    time = Component(Value, units="s", kind="normal")
    beat_found = Component(Value, value=False, kind="omitted")
    window = Component(Value, units="s", kind="config")
    averages = Component(Value, value=1, kind="config")

    reads_dc = True  # where it does not, `dc` and `dc_sigma` are NaN

    def __init__(
        self,
        address: str,
        *,
        window: float = 1e-3,
        averages: int = 1,
        beat_tolerance: float = 20e3,
        **kwargs: Any,
    ) -> None:
        super().__init__(address, **kwargs)
        self.window.put(float(window))
        self.averages.put(averages)
        self.beat_tolerance = beat_tolerance
        self.watch: Callable[[], bool] | None = None  # a plan's look for a fault, made during a long point
        self._next_watch = math.inf

    def sleep(self, seconds: float = 0.0) -> None:
        while seconds > WATCH_SECONDS and self._next_watch < math.inf:
            super().sleep(WATCH_SECONDS)
            seconds -= WATCH_SECONDS
            self._watch_if_due()
        super().sleep(seconds)

    def check_beat(self, frequency: float) -> None:
        """Refuse a beat that this instrument cannot measure in its window."""

    def find_beat(self, nominal: float) -> Status:
        """Look for the beat near `nominal`. Triggers then measure at what was found, else at `nominal`."""

        def job() -> None:
            self.frequency.put(float(nominal))
            band = (max(nominal - self.beat_tolerance, nominal / 2), nominal + self.beat_tolerance)
            found = self._search(band) if self.beat_tolerance else float(nominal)
            self.beat_found.put(found is not None)
            self.frequency.put(found or float(nominal))

        return self.submit(job)

    def trigger(self) -> Status:
        return self.submit(self._measure)

    def _measure(self) -> None:
        captures = self._watched_captures()
        power = statistics.fmean(capture.tone.amplitude**2 for capture in captures)
        variance = statistics.fmean(capture.tone.sigma**2 for capture in captures)
        self.amplitude.put(math.sqrt(power))
        self.sigma.put(math.sqrt(variance / len(captures)))
        # The theory's A^2 T / 2N for one window. Noise alone reads 3 dB, as both quadratures add to it.
        self.snr.put(10 * math.log10(max(power / variance, 1e-30)))
        self.dc.put(statistics.fmean(capture.tone.dc for capture in captures))
        self.dc_sigma.put(math.hypot(*(capture.dc_sigma for capture in captures)) / len(captures))
        self.clipped.put(any(capture.clipped for capture in captures))
        self.time.put(statistics.fmean(capture.time for capture in captures))

    def _watched_captures(self) -> list[Capture]:
        is_long = self.averages.get() > 1 or self.window.get() > WATCH_SECONDS
        self._next_watch, captures = -math.inf if is_long else math.inf, []
        try:
            for _ in range(self.averages.get()):
                spoilt = self._watch_if_due()
                captures.append(self._capture())
                if spoilt:  # the plan will not store this point
                    break
        finally:
            self._next_watch = math.inf
        return captures

    def _watch_if_due(self) -> bool:
        if not (self.watch and self._next_watch < math.inf and self.clock.now() >= self._next_watch):
            return False
        self._next_watch = self.clock.now() + WATCH_SECONDS
        return self.watch()

    def _follow(self, tone: Tone, find_nearby: Callable[[], Tone | None]) -> Tone:
        """The tone at its own frequency if it is strong and has moved. Later triggers then measure there."""
        strong = self.beat_tolerance and tone.amplitude > FOLLOW_ABOVE_SIGMAS * tone.sigma
        if strong and (near := find_nearby()):
            # Within a fiftieth of a bin, the amplitude is right to 0.07 %.
            least = max(4 * (near.frequency_sigma or 0), 1 / self.window.get() / 50)
            if abs(near.frequency - tone.frequency) > least:
                self.frequency.put(float(near.frequency))
                return near
        return tone

    def _search_duration(self, band: tuple[float, float]) -> float:
        """Ten windows make the frequency good to a small part of one window's bin, even from a sidelobe."""
        return float(max(10 * self.window.get(), 1000 / band[1]))

    def _wait(self, done: Callable[[], object], to: str, duration: float, every: float) -> None:
        if not self.wait_until(done, within=2 * duration + self.link.timeout, every=every):
            raise LinkError(f"did not {to}")

    def _capture(self) -> Capture:
        """One window at `self.frequency`. Unlike other hooks, this one calls `attempt` itself."""
        raise NotImplementedError

    def _search(self, band: tuple[float, float]) -> float | None:
        """The frequency of a clear tone in the band, if any. This one, too, calls `attempt` itself."""
        raise NotImplementedError

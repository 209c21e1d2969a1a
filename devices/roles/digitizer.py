"""The base class of oscilloscopes, lock-ins and spectrum analysers, which measure the beat note."""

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
    """The beat note in one acquisition window, as a digitizer's `_capture` hook returns it.

    Parameters
    ----------
    tone : Tone
        The demodulated beat note.
    clipped : bool
        Whether the input was overloaded.
    time : float
        The middle of the window on the bench's clock, in s.
    dc_sigma : float
        Standard error of `tone.dc`, in V; NaN if unknown.

    Examples
    --------
    >>> tone = labctl.devices.Tone(frequency=100e3, amplitude=2e-3, phase=0.0, sigma=1e-5, dc=0.5)
    >>> labctl.devices.Capture(tone, clipped=False, time=0.0).tone.amplitude
    0.002
    """

    tone: Tone
    clipped: bool
    time: float  # on the clock, at the middle of the record
    dc_sigma: float = math.nan  # the standard error of `tone.dc`


class Digitizer(Instrument):
    """A Bluesky detector that measures the beat note's amplitude and its standard error at each trigger.

    Parameters
    ----------
    address : str
        A VISA resource name or a serial port.
    window : float
        Length of one acquisition, in s.
    averages : int
        Acquisitions for each trigger. They share no phase, so they are averaged in power.
    beat_tolerance : float
        How far from its nominal frequency the beat note is sought, in Hz. 0 turns search and tracking off.
    dc_block : bool
        Whether a DC block is fitted to the input. The DC level is then not read there.
    **kwargs
        The keywords of `Instrument`.

    Attributes
    ----------
    amplitude, sigma : Signal
        The beat note's amplitude and its standard error, in V.
    snr : Signal
        Signal-to-noise ratio in one window, in dB.
    dc, dc_sigma : Signal
        The detector's DC level and its standard error, in V; NaN unless `reads_dc`.
    frequency : Signal
        The demodulation frequency, in Hz.
    clipped : Signal
        Whether the input was overloaded.
    time : Signal
        The middle of the measurement on the bench's clock, in s.

    Examples
    --------
    >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
    ...     bench.digitizer.averages.put(2)
    ...     bench.digitizer.trigger().wait()
    ...     bench.digitizer.read()["digitizer_sigma"]["value"] > 0
    True
    """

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
    can_fly = True  # whether `time` is good enough to give a moving horn's angle

    def __init__(
        self,
        address: str,
        *,
        window: float = 1e-3,
        averages: int = 1,
        beat_tolerance: float = 20e3,
        dc_block: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(address, **kwargs)
        self.window.put(float(window))
        self.averages.put(averages)
        self.beat_tolerance = beat_tolerance
        self.dc_block = dc_block
        if dc_block:
            self.reads_dc = False
        self.watch: Callable[[], bool] | None = None  # a plan's look for a fault, made during a long point
        self._next_watch = math.inf

    def sleep(self, seconds: float = 0.0) -> None:
        """Wait `seconds` on the bench's clock. During a long point, check the bench's health meanwhile."""
        while seconds > WATCH_SECONDS and self._next_watch < math.inf:
            super().sleep(WATCH_SECONDS)
            seconds -= WATCH_SECONDS
            self._watch_if_due()
        super().sleep(seconds)

    def check_beat(self, frequency: float) -> None:
        """Check that this instrument can measure a beat note in its window.

        Parameters
        ----------
        frequency : float
            The beat frequency, in Hz.

        Raises
        ------
        InputError
            If it cannot.

        Examples
        --------
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     bench.digitizer.check_beat(100e3)
        """

    def find_beat(self, nominal: float) -> Status:
        """Search for the beat note, and demodulate later triggers at its frequency.

        Parameters
        ----------
        nominal : float
            The expected frequency, in Hz. It is used if no tone is found within `beat_tolerance` of it.

        Returns
        -------
        Status
            Done when the search ends. `beat_found` and `frequency` then hold the result.

        Examples
        --------
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     bench.digitizer.find_beat(100e3).wait()  # with RF off
        ...     bench.digitizer.beat_found.get(), bench.digitizer.frequency.get()
        (False, 100000.0)
        """

        def job() -> None:
            self.frequency.put(float(nominal))
            band = (max(nominal - self.beat_tolerance, nominal / 2), nominal + self.beat_tolerance)
            found = self._search(band) if self.beat_tolerance else float(nominal)
            self.beat_found.put(found is not None)
            self.frequency.put(found or float(nominal))

        return self.submit(job)

    def trigger(self) -> Status:
        """Start one measurement of `averages` windows.

        Returns
        -------
        Status
            Done when `read` gives the new values.

        Examples
        --------
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     bench.digitizer.trigger().wait()
        ...     bench.digitizer.clipped.get()
        False
        """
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
        if self.dc_block and not self.reads_dc:  # what the input shows is then its own offset
            self.dc.put(math.nan)
            self.dc_sigma.put(math.nan)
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
        """Track a strong beat note whose frequency has drifted. Later triggers use the new frequency."""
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

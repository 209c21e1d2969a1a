"""The commands that SCPI spectrum analysers share. A sweep runs while further commands are answered."""

import math
from collections.abc import Callable, Mapping
from typing import ClassVar

import numpy as np

from labctl.sim.families.analyser_trace import Floats, Sweep, take_trace
from labctl.sim.families.recorder import Recorder
from labctl.sim.wire.scpi_grammar import ScpiError, block, choice, command, number, switch

COUPLING, UNIT, TRIGGER = ":INPut:COUPling", ":UNIT:POWer", ":TRIGger[:SEQuence]:SOURce"
CONTINUOUS, GATE = ":INITiate:CONTinuous", "[:SENSe]:SWEep:EGATe[:STATe]"
SHARED = {
    COUPLING: ("AC", "DC"),
    UNIT: ("DBM", "DBUV", "W", "V"),
    TRIGGER: ("IMMediate", "EXTernal", "VIDeo"),
    CONTINUOUS: ("1", "0"),
    GATE: ("0", "1"),
}
LEVEL = ":DISPlay[:WINDow[1]]:TRACe[1]:Y[:SCALe]:RLEVel"
RESOLUTION = ("[:SENSe]:BANDwidth[:RESolution]", "[:SENSe]:BWIDth[:RESolution]")
VIDEO = ("[:SENSe]:BANDwidth:VIDeo", "[:SENSe]:BWIDth:VIDeo")
START_SECONDS = 0.004  # to tune, before each sweep
HIGHEST_MIXER_LEVEL, PREAMPLIFIER_GAIN, CORRECTION = -5.0, 20.0, 6.0  # dBm, dB, and a user's table in dB
COMPLETE, DEVICE_ERROR, EXECUTION_ERROR, COMMAND_ERROR = 1, 8, 16, 32


class SpectrumAnalyser(Recorder):
    faults: ClassVar[tuple[str, ...]] = (*Recorder.faults, "meddle")
    top_frequency: ClassVar[float]
    bandwidth_steps: ClassVar[tuple[float, ...]]
    point_range: ClassVar[tuple[int, int]]
    default_points: ClassVar[int]
    attenuator_step: ClassVar[int]
    overload_bit: ClassVar[int]
    # The headers of the dialect's settings, and what an earlier user leaves in them.
    trace_mode: ClassVar[str]
    preamplifier: ClassVar[str]
    correction: ClassVar[str]
    left_behind: ClassVar[Mapping[str, str]]

    def power_up(self) -> None:
        super().power_up()
        self.centre, self.span, self.points = self.top_frequency / 2, self.top_frequency, self.default_points
        self.bandwidth = self.video_bandwidth = 3e6
        self.chosen_seconds: float | None = None
        self.attenuation, self.reference, self.level_offset, self.frequency_offset = 10.0, 0.0, 0.0, 0.0
        self.bits = 0  # of a number in a trace; 0 for text
        self.shown: Floats = np.full(self.points, 1e-20)
        self.coming: Floats | None = None
        self.busy_until, self.reports_completion = -math.inf, False
        self.events = self.condition = self.latched = 0

    def inject_meddle(self, role: str) -> None:
        """Someone has used it for another job."""
        self.settings |= {UNIT: "DBUV", COUPLING: "AC", TRIGGER: "EXT", self.trace_mode: "MAXH"}
        self.settings |= {self.preamplifier: "1", self.correction: "1", **self.left_behind}
        self.level_offset, self.frequency_offset, self.video_bandwidth = 20.0, 3e3, 10.0
        self.attenuation, self.reference = 40.0, -50.0

    def _detector(self) -> tuple[str, str]:
        """The `detector` and the `video_scale` of a `Sweep`."""
        raise NotImplementedError

    def _by_fft(self) -> bool:
        raise NotImplementedError

    def _highest_level(self) -> float:
        return HIGHEST_MIXER_LEVEL + self._loss()

    def _loss(self) -> float:
        return self.attenuation - PREAMPLIFIER_GAIN * (self.settings[self.preamplifier] == "1")

    def _added_decibels(self) -> float:
        return self.level_offset + CORRECTION * (self.settings[self.correction] == "1")

    def _held_up(self) -> float:
        """Seconds for which the next sweep must wait."""
        return 0.0

    def _limited(self, text: str, low: float, high: float) -> float:
        if not low <= (value := number(text, (low, high))) <= high:
            raise ScpiError(-222, "Data out of range")
        return value

    def _filter(self, text: str) -> float:
        wanted = self._limited(text, 1, 10e6)
        decade = 10 ** math.floor(math.log10(wanted))
        nearest = min((*self.bandwidth_steps, 10), key=lambda step: abs(math.log(step * decade / wanted)))
        return float(round(nearest * decade, 1))

    def queue_error(self, code: int, text: str) -> None:
        super().queue_error(code, text)
        self.events |= {1: COMMAND_ERROR, 2: EXECUTION_ERROR}.get(-code // 100, DEVICE_ERROR)

    @command("*CLS")
    def clear_status(self, _: str) -> None:
        self.errors, self.events, self.latched, self.reports_completion = [], 0, 0, False

    @command("*WAI")
    def finish(self, _: str) -> None:
        if self.busy_until == math.inf:
            raise ScpiError(-214, "Trigger deadlock")
        self.wait(max(self.busy_until - self.bench.clock.now(), 0))
        self.busy_until = -math.inf

    @command("*OPC?")
    def operation_complete(self, _: str) -> str:
        self.finish("")
        return "1"

    @command("*OPC")
    def report_completion(self, _: str) -> None:
        self.reports_completion = True

    @command("*ESE", "*SRE")
    def accept(self, _: str) -> None:
        """No service request is ever sent."""

    @command("*ESR?")
    def read_events(self, _: str) -> str:
        if self.reports_completion and self.bench.clock.now() >= self.busy_until:
            self.events, self.reports_completion = self.events | COMPLETE, False
        events, self.events = self.events, 0
        return str(events)

    def overload_events(self) -> str:
        latched, self.latched = self.latched, 0
        return str(latched)

    @command("[:SENSe]:FREQuency:CENTer")
    def set_centre(self, text: str) -> None:
        self.centre = round(self._limited(text, 0, self.top_frequency) - self.frequency_offset, 2)
        self.span = min(self.span, 2 * max(min(self.centre, self.top_frequency - self.centre), 5))

    @command("[:SENSe]:FREQuency:SPAN")
    def set_span(self, text: str) -> None:
        span = self._limited(text, 0, self.top_frequency)
        self.span = span and max(span, 10)
        self.centre = min(max(self.centre, self.span / 2), self.top_frequency - self.span / 2)

    @command("[:SENSe]:FREQuency:STARt")
    def set_start(self, text: str) -> None:
        start = self._limited(text, 0, self.top_frequency) - self.frequency_offset
        self._set_ends(start, max(self.centre + self.span / 2, start + 10))

    @command("[:SENSe]:FREQuency:STOP")
    def set_stop(self, text: str) -> None:
        stop = self._limited(text, 10, self.top_frequency) - self.frequency_offset
        self._set_ends(min(self.centre - self.span / 2, stop - 10), stop)

    def _set_ends(self, start: float, stop: float) -> None:
        self.centre, self.span = (start + stop) / 2, stop - start

    @command("[:SENSe]:FREQuency:OFFSet")
    def set_frequency_offset(self, text: str) -> None:
        self.frequency_offset = number(text)

    @command(*RESOLUTION)
    def set_bandwidth(self, text: str) -> None:
        self.bandwidth = self._filter(text)

    @command(*VIDEO)
    def set_video_bandwidth(self, text: str) -> None:
        self.video_bandwidth = self._filter(text)

    @command("[:SENSe]:SWEep:POINts")
    def set_points(self, text: str) -> None:
        self.points = round(self._limited(text, *self.point_range))

    @command("[:SENSe]:SWEep:TIME")
    def set_seconds(self, text: str) -> None:
        self.chosen_seconds = self._limited(text, 1e-6, 6000)

    @command("[:SENSe]:SWEep:TIME:AUTO")
    def set_automatic_seconds(self, text: str) -> None:
        self.chosen_seconds = None if switch(text) else self.seconds

    @property
    def seconds(self) -> float:
        if self.span and self._by_fft():
            return 2 / self.bandwidth + 1e-3 * (1 + self.span / 25e3)
        slowest = min(self.bandwidth, self.video_bandwidth)
        return self.chosen_seconds or max(2.5 * self.span / (self.bandwidth * slowest), 1e-3)

    def set_attenuation(self, text: str) -> None:
        self.attenuation = self.attenuator_step * math.ceil(self._limited(text, 0, 70) / self.attenuator_step)

    @command(LEVEL)
    def set_reference(self, text: str) -> None:
        self.reference = (
            self._limited(text, -170, 130) - self.level_offset - 107 * (self.settings[UNIT] == "DBUV")
        )

    @command(f"{LEVEL}:OFFSet")
    def set_level_offset(self, text: str) -> None:
        self.level_offset = self._limited(text, -200, 200)

    @command(":FORMat[:TRACe][:DATA]")
    def set_format(self, text: str) -> None:
        kind, _, bits = text.partition(",")
        self.bits = int(choice(bits or "32", "32", "64")) if choice(kind, "ASCii", "REAL") == "REAL" else 0

    @command(":FORMat[:TRACe][:DATA]?")
    def get_format(self, _: str) -> str:
        return f"REAL,{self.bits}" if self.bits else "ASC,8"

    @command(":ABORt")
    def abort(self, _: str) -> None:
        self._show_if_done()
        self.coming, self.busy_until = None, -math.inf

    @command(":INITiate[:IMMediate]")
    def start(self, _: str) -> None:
        self.abort("")
        if self.ignores_start:
            self.ignores_start = False
        elif self.settings[TRIGGER] != "IMM" or self.settings[GATE] == "1":
            self.busy_until = math.inf  # no trigger is wired
        else:
            start = self.bench.clock.now() + self._held_up() + START_SECONDS
            self.coming, self.busy_until = self._take(start), start + self.seconds

    def frequencies(self) -> Floats:
        return np.linspace(self.centre - self.span / 2, self.centre + self.span / 2, self.points)

    def _take(self, start: float) -> Floats:
        sweep = Sweep(
            start,
            self.seconds,
            self.frequencies(),
            self.bandwidth,
            self.video_bandwidth,
            bool(self.span) and self._by_fft(),
            *self._detector(),
            loss=10 ** (self._loss() / 10),
            ac_coupled=self.settings[COUPLING] == "AC",
            highest=10 ** (self._highest_level() / 10),
        )
        powers, overloaded = take_trace(self.bench, sweep)
        # The event register latches an edge, so a lasting overload shows there only once.
        self.latched |= self.overload_bit * overloaded & ~self.condition
        self.condition = self.overload_bit * overloaded
        return powers

    def _show_if_done(self) -> None:
        if self.coming is None or self.bench.clock.now() < self.busy_until:
            return
        new, self.coming = self.coming, None
        old = self.shown if len(self.shown) == len(new) else new
        kept = {"MAXH": np.maximum(old, new), "MINH": np.minimum(old, new), "AVER": old**0.9 * new**0.1}
        self.shown = (kept | {"VIEW": old}).get(self.settings[self.trace_mode], new)

    def levels(self) -> Floats:
        """The trace on the screen. Until a sweep has ended, that is the one before it."""
        if self.settings[CONTINUOUS] == "1" and self.coming is None:
            self.coming = self._take(self.bench.clock.now() - self.seconds)
        self._show_if_done()
        watts, unit = 1e-3 * self.shown * 10 ** (self._added_decibels() / 10), self.settings[UNIT]
        if unit in ("W", "V"):
            return watts if unit == "W" else np.sqrt(50 * watts)
        return np.asarray(10 * np.log10(watts) + (30 if unit == "DBM" else 136.99))

    def encoded(self, values: Floats, byte_order: str) -> str | bytes:
        share, self.share_sent = self.share_sent, 1.0
        values = values[: int(len(values) * share)]
        if not self.bits:
            return ",".join(f"{value:.9E}" for value in values)
        data = values.astype(f"{byte_order}f{self.bits // 8}").tobytes()
        return block(data, len(str(len(data))))


def _add_query(name: str, headers: tuple[str, ...], value: Callable[[SpectrumAnalyser], float]) -> None:
    handler = command(*(f"{header}?" for header in headers))(lambda self, _: f"{value(self):.12g}")
    setattr(SpectrumAnalyser, f"get_{name}", handler)


_add_query("centre", ("[:SENSe]:FREQuency:CENTer",), lambda s: s.centre + s.frequency_offset)
_add_query("start", ("[:SENSe]:FREQuency:STARt",), lambda s: s.centre + s.frequency_offset - s.span / 2)
_add_query("stop", ("[:SENSe]:FREQuency:STOP",), lambda s: s.centre + s.frequency_offset + s.span / 2)
_add_query("span", ("[:SENSe]:FREQuency:SPAN",), lambda s: s.span)
_add_query("frequency_offset", ("[:SENSe]:FREQuency:OFFSet",), lambda s: s.frequency_offset)
_add_query("bandwidth", RESOLUTION, lambda s: s.bandwidth)
_add_query("video_bandwidth", VIDEO, lambda s: s.video_bandwidth)
_add_query("points", ("[:SENSe]:SWEep:POINts",), lambda s: s.points)
_add_query("seconds", ("[:SENSe]:SWEep:TIME",), lambda s: s.seconds)
_add_query("automatic_seconds", ("[:SENSe]:SWEep:TIME:AUTO",), lambda s: s.chosen_seconds is None)
_add_query("reference", (LEVEL,), lambda s: s.reference + s.level_offset)
_add_query("level_offset", (f"{LEVEL}:OFFSet",), lambda s: s.level_offset)

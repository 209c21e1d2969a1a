"""Takes the events of a run: a point is stored only with the bench's health at that moment."""

import time
from collections.abc import Sequence
from typing import Any, Protocol

from bluesky import plan_stubs as bps
from bluesky.utils import Msg

from labctl.analysis.errors import InstrumentError
from labctl.devices.roles.signals import Value
from labctl.plans.core.roles import Roles
from labctl.plans.core.stubs import Plan, main_field, perform, put, read_values, wait

TAKES = 5
GLARE_SECONDS = 0.5  # for what made the detector clip to pass


class Health:
    """Reads as one thing, so that a point which the RunEngine takes again after a pause is checked again."""

    name, parent = "health", None

    def __init__(self, bench: Roles) -> None:
        self._bench = bench
        self._fault, self._clock = Value(name="fault", value=""), Value(name="clock", units="s")
        self.faulty: list[Any] = []
        self._passing: dict[Any, str] = {}

    def watch(self) -> bool:
        """Look for a fault during a long point. The next `read` reports it, even if it has passed."""
        for device in self._bench.devices().values():
            if not self._passing and hasattr(device, "recover") and device is not self._bench.digitizer:
                try:
                    fault = device.fault.get()
                except InstrumentError as error:
                    fault = str(error).removeprefix(f"{device.name}: ")
                self._passing = {device: fault} if fault else {}
        return bool(self._passing)

    def describe(self) -> dict[str, Any]:
        return self._fault.describe() | self._clock.describe()

    def read(self) -> dict[str, Any]:
        devices = self._bench.devices().values()
        faults = {device: device.fault.get() for device in devices if hasattr(device, "recover")}
        faults, self._passing = faults | self._passing, {}
        self.faulty = [device for device, fault in faults.items() if fault]
        values = {
            "fault": " ".join(f"{device.name}: {faults[device]}" for device in self.faulty),
            "clock": self._bench.clock.now(),
        }
        return {key: {"value": value, "timestamp": time.time()} for key, value in values.items()}


class Departure(Protocol):
    paused: bool  # since the horn came to rest

    def leave(self) -> Plan[None]: ...


class Recorder:
    def __init__(self, bench: Roles) -> None:
        self.bench, self.health = bench, Health(bench)
        self._point = Value(name="point", value=0)
        self._incident = Value(name="incident", value="")
        self._rails = [rail for rail in (bench.rail, bench.signal_rail) if rail is not None]
        self.fields = _fields(bench)

    def take(self, point: int, stream: str = "primary", also: Sequence[Any] = ()) -> Plan[dict[str, Any]]:
        """Measure and store one point, with the readings of `also`. Returns its values by key."""
        for takes_left in reversed(range(TAKES)):
            values, problem = yield from self.take_once(point, stream, also, keep_clipped=not takes_left)
            if not problem:
                yield from self.record_incidents()
                return values
            yield from self.recover(f"{problem} The point was not stored.")
        raise InstrumentError(f"{problem} This came back at each of {TAKES} tries.")

    def take_once(
        self,
        point: int,
        stream: str,
        also: Sequence[Any] = (),
        *,
        keep_clipped: bool = False,
        departure: Departure | None = None,
    ) -> Plan[tuple[dict[str, Any], str]]:
        """The values, and why they were not stored, if so. With a `departure`, the horn leaves once read."""
        yield Msg("trigger", self.bench.digitizer, group="take")
        yield Msg("wait", group="take")
        self._point.put(point)
        values, problem = yield from self._bundle(stream, also, departure, keep_clipped=keep_clipped)
        if not problem:
            yield Msg("checkpoint")
        return values, problem

    def store(self, point: int, stream: str, readables: Sequence[Any]) -> Plan[None]:
        """Store the digitizer's last reading, which the caller has checked. `readables` give the rest."""
        yield Msg("checkpoint")  # a pause must not trigger it again
        self._point.put(point)
        attachments = self.bench.attachments if stream == "primary" else []
        others = [self.bench.digitizer, *self._rails[1:], self._point, *attachments]
        yield from self._event(stream, [*readables, *others])
        yield Msg("checkpoint")
        yield from self.record_incidents()

    def mend(self) -> Plan[bool]:
        """Wait for any fault to pass, and tell whether there was one. One that stays is raised."""
        if fault := (yield from read_values(self.health)).get("fault"):
            yield from self.recover(fault)
        return bool(fault)

    def record_settings(self) -> Plan[None]:
        yield from self._event("settings", [*self.bench.devices().values(), self.health])

    def record_incidents(self, *more: str) -> Plan[None]:
        """Store what went wrong and was put right."""
        incidents = list(more)
        for device in self.bench.devices().values():
            while getattr(device, "incidents", None):
                incidents.append(device.incidents.pop(0))
        for incident in incidents:
            self._incident.put(incident)
            yield from self._event("incidents", [self._incident, self._point])
            yield Msg("checkpoint")

    def _bundle(
        self, stream: str, also: Sequence[Any], departure: Departure | None, *, keep_clipped: bool
    ) -> Plan[tuple[dict[str, Any], str]]:
        yield Msg("create", name=stream)
        rails, values = self._rails, {}
        try:
            if departure:
                rails, values = rails[1:], (yield from read_values(rails[0]))
                yield from departure.leave()
            values |= (yield from read_values(self.health)) | (yield from read_values(self.bench.digitizer))
            problem = values.get("fault", "")
            if not problem and not keep_clipped and values.get(self.fields.get("clipped", "")):
                problem = f"{self.bench.digitizer.name}: clipped on its widest range."
            if not problem:
                attachments = self.bench.attachments if stream == "primary" else []
                for readable in (*rails, self._point, *also, *attachments):
                    values |= yield from read_values(readable)
        except Exception:
            yield Msg("drop")
            raise
        if departure and departure.paused:
            problem = problem or "The run was paused."
        yield Msg("drop" if problem else "save")
        return values, problem

    def recover(self, problem: str) -> Plan[None]:
        """Record a problem that the last look at `health` or the digitizer showed, and let it pass."""
        yield from self.record_incidents(problem)
        if not self.health.faulty:
            yield from wait(self.bench.clock, GLARE_SECONDS)
            return
        # The wait may be long, so RF is off for it. A generator at fault is left as it is, to be asked again.
        generators = [g for g in (self.bench.lo, self.bench.signal) if g not in self.health.faulty]
        were_on = []
        for generator in generators:
            if (yield from bps.rd(generator.output, default_value=False)):
                were_on.append(generator)
                yield from put(generator.output, False)
        for device in self.health.faulty:
            yield from perform(device.recover)
        for generator in were_on:
            yield from put(generator.output, True)

    def dwell(self) -> float:
        """The seconds of light behind one point; 0 where the digitizer does not tell."""
        digitizer = self.bench.digitizer
        known = hasattr(digitizer, "window") and hasattr(digitizer, "averages")
        return float(digitizer.window.get() * digitizer.averages.get()) if known else 0.0

    @staticmethod
    def _event(stream: str, readables: Sequence[Any]) -> Plan[None]:
        yield Msg("create", name=stream)
        try:
            for readable in readables:
                yield Msg("read", readable)
        except Exception:
            yield Msg("drop")
            raise
        yield Msg("save")


def _fields(bench: Roles) -> dict[str, str]:
    """Which key of an event holds what, since a foreign device has names of its own."""
    digitizer = bench.digitizer
    fields = {"lo_angle": main_field(bench.rail), "amplitude": main_field(digitizer)}
    if bench.signal_rail is not None:
        fields["signal_angle"] = main_field(bench.signal_rail)
    for name in ("amplitude", "sigma", "snr", "dc", "dc_sigma", "frequency", "clipped", "time", "averages"):
        if hasattr(getattr(digitizer, name, None), "name"):
            fields[name] = getattr(digitizer, name).name
    return fields

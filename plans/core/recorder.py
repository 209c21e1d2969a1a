"""Takes the events of a run: a point is stored only with the bench's health at that moment."""

import functools
from collections.abc import Sequence
from typing import Any, Protocol

from bluesky.utils import Msg

from labctl.analysis.errors import InstrumentError
from labctl.devices.adapters import detector_fields, main_field
from labctl.devices.protocols import Readable
from labctl.devices.proxy import Proxy
from labctl.devices.roles.signals import Value
from labctl.plans.core.background import in_background
from labctl.plans.core.bench_roles import Roles
from labctl.plans.core.health import TAKES, Health
from labctl.plans.core.stubs import Plan, call, event, read_values

GLARE_SECONDS = 0.5  # for what made the detector clip to pass


class Departure(Protocol):
    paused: bool  # since the horn came to rest

    def leave(self) -> Plan[None]: ...


class Recorder:
    def __init__(self, bench: Roles, health: Health) -> None:
        self.bench, self.health = bench, health
        self._point = Value(name="point", value=0, kind="normal")
        self._incident = Value(name="incident", value="", kind="normal")
        self._rails = [rail for rail in (bench.rail, bench.signal_rail) if rail is not None]
        self.fields = _fields(bench)

    def take(
        self, point: int, stream: str = "primary", also: Sequence[Readable] = ()
    ) -> Plan[dict[str, Any]]:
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
        also: Sequence[Readable] = (),
        *,
        keep_clipped: bool = False,
        departure: Departure | None = None,
    ) -> Plan[tuple[dict[str, Any], str]]:
        """The values, and why they were not stored, if so. With a `departure`, the horn leaves once read."""
        if self.health.is_stale:
            yield from self.wait_until_healthy()
        yield Msg("trigger", self.bench.digitizer, group="take")
        yield Msg("wait", group="take")
        self._point.put(point)
        values, problem = yield from self._bundle(stream, also, departure, keep_clipped=keep_clipped)
        if not problem:
            yield Msg("checkpoint")
        return values, problem

    def store(self, point: int, stream: str, readables: Sequence[Readable]) -> Plan[None]:
        """Store the digitizer's last reading, which the caller has checked. `readables` give the rest."""
        yield Msg("checkpoint")  # a pause must not trigger it again
        self._point.put(point)
        attachments = self.bench.attachments if stream == "primary" else []
        others = [self.bench.digitizer, *self._rails[1:], self._point, *attachments]
        yield from event(stream, [*readables, *others])
        yield Msg("checkpoint")
        yield from self.record_incidents()

    def wait_until_healthy(self) -> Plan[bool]:
        """Wait for any fault to pass, and tell whether there was one. One that stays is raised."""
        if fault := (yield from self.health.look()):
            yield from self.recover(fault)
        return bool(fault)

    def record_settings(self) -> Plan[None]:
        yield from event("settings", [*map(_Unplotted, self.bench.devices().values()), self.health])

    def record_incidents(self, *more: str) -> Plan[None]:
        """Store what went wrong and was put right."""
        self.health.incidents += more
        for incident in self.health.unrecorded():
            self._incident.put(incident)
            yield from event("incidents", [self._incident, self._point])
            yield Msg("checkpoint")

    def _bundle(
        self, stream: str, also: Sequence[Readable], departure: Departure | None, *, keep_clipped: bool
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
        faulty = list(self.health.faults)
        if faulty:  # the wait may be long
            self.health.hold_rf_for_fault()
        yield from self.record_incidents(problem)
        for role in faulty:
            yield from call(functools.partial(self.health.recovered, role))
        if not faulty:
            yield from in_background(lambda: self.bench.clock.sleep(GLARE_SECONDS))


class _Unplotted(Proxy):
    """BestEffortCallback would give each setting a plot of its own, with two points in it."""

    hints = Health.hints


def _fields(bench: Roles) -> dict[str, str]:
    """Which key of an event holds what."""
    fields = {"lo_angle": main_field(bench.rail), **detector_fields(bench.digitizer)}
    return fields | ({"signal_angle": main_field(bench.signal_rail)} if bench.signal_rail else {})

"""Gives the points of someone else's plan the health checks that our own points have."""

import functools
import logging
import time
from typing import Any

from bluesky.utils import Msg

from labctl.analysis.errors import InstrumentError, Stopped
from labctl.devices.roles.signals import Value
from labctl.plans.core.health import TAKES, Health
from labctl.plans.core.stubs import Plan, call, event

log = logging.getLogger("labctl")


class StockRun:
    """One open run. A fault that passes is waited out, and the point triggered again.

    The plan may have caused a fault on purpose, such as an open lock. So one that lasts does not end the
    run: each event holds it as `bench_fault`, which this object reads as.
    """

    name, parent = "bench_fault", None
    hints = Health.hints

    def __init__(self, health: Health, key: object) -> None:
        self._health, self._key = health, key
        self._fault = ""
        self._incident = Value(name="incident", value="", kind="normal")
        self._lasting: set[str] = set()  # roles
        self._triggers: list[Msg] = []  # since the last event
        self._has_readings = False

    def describe(self) -> dict[str, Any]:
        return Value(name=self.name, value="").describe()

    def read(self) -> dict[str, Any]:
        # A point that the RunEngine replays is stored before the warning of a changed setting can be.
        fault = self._fault or " ".join(self._health.settings.incidents)
        return {self.name: {"value": fault, "timestamp": time.time()}}

    def before(self, message: Msg) -> Plan[Msg]:
        """Do what must come ahead of a message of this run. Returns the message to send."""
        match message.command:
            case "trigger" | "kickoff":
                if not self._triggers and self._health.is_stale:
                    yield from self._health.look()
                    yield from self._wait_out_faults()
                self._triggers += [message] * (message.command == "trigger")
            case "checkpoint":
                self._triggers = []
            case "create":
                yield from self._check_point()
                # A warning of a changed setting is stored ahead of the point that it concerns.
                yield from self._health.settings.gate()
                yield from self.record_incidents()
                self._triggers, self._has_readings = [], False
            case "read":
                self._has_readings = True
            case "save" if self._has_readings:
                yield Msg("read", self, run=self._key)
            case "declare_stream" if not message.kwargs.get("collect"):
                return message._replace(args=(*message.args, self))
            case "collect":
                if fault := (yield from self._health.look()):
                    self._tell(f"{fault} The flyer's points are stored unmarked, and may be wrong.")
            case "close_run":
                yield from self.record_incidents()
        return message

    def record_incidents(self) -> Plan[None]:
        for incident in self._health.unrecorded():
            self._incident.put(incident)
            yield from event("incidents", [self._incident], run=self._key)

    def _check_point(self) -> Plan[None]:
        for takes_left in reversed(range(TAKES)):
            self._fault = "The check of the bench was interrupted."
            yield from call(self._check)
            if not (self._fault and takes_left):
                return
            was_new = yield from self._wait_out_faults()
            if not (was_new or self._is_disturbed()):
                return
            yield from self._health.settings.gate()
            for trigger in self._triggers:
                yield trigger._replace(kwargs=trigger.kwargs | {"group": self.name})
            yield Msg("wait", group=self.name)

    async def _check(self) -> None:
        await self._health.check()
        self._lasting &= self._health.faults.keys()
        self._fault = self._health.fault or "RF was off during the point." * self._is_disturbed()

    def _is_disturbed(self) -> bool:
        return bool(self._triggers and self._health.settings.disturbance())

    def _wait_out_faults(self) -> Plan[bool]:
        """Tells whether there was a new one."""
        new = {role: text for role, text in self._health.faults.items() if role not in self._lasting}
        if new:
            self._health.hold_rf_for_fault()
        for role, text in new.items():
            self._tell(f"{role}: {text} The plan waited for that to pass.")
            yield from call(functools.partial(self._wait_for, role))
        return bool(new)

    async def _wait_for(self, role: str) -> None:
        try:
            await self._health.recovered(role)
        except Stopped:
            raise
        except InstrumentError:
            if role not in self._lasting:
                self._lasting.add(role)
                self._tell(f"{role}: the fault stays, so the points that follow are flagged.")

    def _tell(self, incident: str) -> None:
        self._health.incidents.append(incident)
        log.warning(incident)

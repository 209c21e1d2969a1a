"""Asks the instruments whether a reading taken now can be trusted, and waits for faults to pass."""

import asyncio
import math
import time
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar, TypeVar

from labctl.analysis.errors import InstrumentError
from labctl.devices.roles.digitizer import WATCH_SECONDS
from labctl.devices.roles.signals import Value
from labctl.plans.core.bench_roles import Roles
from labctl.plans.core.settings_watch import SettingsWatch
from labctl.plans.core.stubs import Plan, call, finished

T = TypeVar("T")
TAKES = 5  # of one point, before its fault counts as lasting


class Health:
    """Reads like a device, so that a point which the RunEngine repeats after a pause is checked again."""

    name, parent = "health", None
    hints: ClassVar[dict[str, list[str]]] = {"fields": []}  # else BestEffortCallback plots all its keys

    def __init__(self, bench: Roles) -> None:
        self._bench, self._devices = bench, bench.monitored()
        self.settings = SettingsWatch(bench)
        self.faults: dict[str, str] = {}  # by role, from the last check
        self.incidents: list[str] = []  # what went wrong, until the run has stored it
        self._passing: dict[str, str] = {}
        self._checked_at = -math.inf
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="labctl-health")
        self._description = (
            Value(name="fault", value="").describe() | Value(name="clock", units="s").describe()
        )

    def close(self) -> None:
        self._thread.shutdown(wait=False)  # it may still wait for a silent instrument

    async def off_loop(self, ask: Callable[[], T]) -> T:
        """A silent instrument must not block the RunEngine's loop, which could then not pause."""
        return await asyncio.wrap_future(self._thread.submit(ask))

    @property
    def fault(self) -> str:
        return " ".join(f"{role}: {text}" for role, text in self.faults.items())

    @property
    def is_stale(self) -> bool:
        """Whether a fault may have begun since the last check, and could end during the next capture."""
        return self.settings.held or self._bench.clock.now() - self._checked_at > WATCH_SECONDS

    async def check(self) -> None:
        """Update `faults`. An instrument that stays silent is raised."""
        faults, self._checked_at = await self.off_loop(self._ask_all)
        self._bench.interlock.check_may_drive()
        self.faults, self._passing = faults | self._passing, {}

    def look(self) -> Plan[str]:
        """The instruments' faults, as one text."""
        yield from call(self.check)
        return self.fault

    def watch(self) -> bool:
        """Look for a fault during a long point. The next check reports it, even if it has passed."""
        for role, device in self._devices.items():
            if not self._passing and role != "digitizer":
                try:
                    fault = device.fault.get()
                except InstrumentError as error:
                    fault = str(error).removeprefix(f"{role}: ")
                self._passing = {role: fault} if fault else {}
        return bool(self._passing)

    def describe(self) -> dict[str, Any]:
        return self._description

    async def read(self) -> dict[str, Any]:
        await self.check()
        values = {"fault": self.fault or self.settings.disturbance(), "clock": self._checked_at}
        return {key: {"value": value, "timestamp": time.time()} for key, value in values.items()}

    def hold_rf(self, spare: Collection[str]) -> dict[str, str]:
        """Turn RF off until the next measurement, but not in the roles to `spare`. Returns what failed."""
        self.settings.held = True
        generators = self._bench.generators().items()
        on = {
            role: generator
            for role, generator in generators
            if role not in spare and generator.output.may_be_on
        }
        return self._bench.interlock.make_safe(on)

    def hold_rf_for_fault(self) -> None:
        """Writing to a generator that is at fault would hide that it has been reset."""
        self.hold_rf(spare=self.faults)

    async def recovered(self, role: str) -> None:
        """Wait for a device's fault to pass. One that stays is raised."""
        await finished(self._devices[role].recover())

    def unrecorded(self) -> Iterator[str]:
        """Yields `incidents` and those of the devices. One stays until the caller asks for the next."""
        self.incidents += self.settings.take_incidents()
        for device in self._devices.values():
            while device.incidents:
                self.incidents.append(device.incidents.pop(0))
        while self.incidents:
            yield self.incidents[0]
            del self.incidents[0]

    def _ask_all(self) -> tuple[dict[str, str], float]:
        faults = {role: str(text) for role, device in self._devices.items() if (text := device.fault.get())}
        return faults, self._bench.clock.now()

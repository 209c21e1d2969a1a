"""A Thorlabs SC10 with its shutter in the coupling beam."""

import math
from collections.abc import Mapping

from labctl.sim.bench import SimulatedBench
from labctl.sim.emulator import SERIAL_NUMBER, Emulator

TRAVEL_SECONDS = 0.03
MANUAL = 1
LIMITS = {"mode": (1, 5), "open": (0, 999_999), "shut": (0, 999_999), "rep": (1, 99), "trig": (0, 1)}


class ThorlabsSc10(Emulator):
    """The timed and gated modes are stored, and leave the shutter closed."""

    bytes_per_second = 960
    on_serial_port = True
    faults = ("reset", "interlock", "stuck")

    def __init__(self, bench: SimulatedBench, roles: Mapping[int, str]) -> None:
        super().__init__(bench, roles)
        self.interlock_tripped = self.stuck = False
        self._arrives_at = -math.inf
        bench.shutter_open = False
        self.inject_reset(self.role)

    def inject_reset(self, role: str) -> None:
        self.settings = {"mode": MANUAL, "open": 100, "shut": 100, "rep": 1, "trig": 0}
        self._enable(False)

    def inject_interlock(self, role: str) -> None:
        self.interlock_tripped = True
        self._enable(False)

    def inject_stuck(self, role: str) -> None:
        self.stuck = True

    def split(self, received: bytes, *, quiet: bool) -> tuple[list[bytes], bytes]:
        *lines, rest = received.split(b"\r")
        return lines, rest

    def respond(self, message: str) -> bytes:
        reply = self._evaluate(message)
        return (f"{message}\r{reply}\r> " if reply else f"{message}\r> ").encode("latin-1")

    def _enable(self, on: bool) -> None:
        self.enabled = on and not self.interlock_tripped
        wanted = self.enabled and self.settings["mode"] == MANUAL
        if wanted != self.bench.shutter_open and not self.stuck:
            self.bench.shutter_open = wanted
            self._arrives_at = self.bench.clock.now() + TRAVEL_SECONDS

    def _evaluate(self, message: str) -> str:
        name, equals, value = message.partition("=")
        if message == "ens":
            self._enable(not self.enabled)
        elif equals and name in LIMITS:
            if not (value.isdecimal() and LIMITS[name][0] <= int(value[:9]) <= LIMITS[name][1]):
                return "Command error CMD_ARG_INVALID"
            self.settings[name] = int(value[:9])
            self._enable(self.enabled)
        elif message:
            return self._answers().get(message, "Command error CMD_NOT_DEFINED")
        return ""

    def _answers(self) -> dict[str, str]:
        under_way = self.bench.clock.now() < self._arrives_at  # the sensor still shows where it was
        return {f"{name}?": str(value) for name, value in self.settings.items()} | {
            "id?": f"THORLABS SC10 VERSION 1.07 {SERIAL_NUMBER}",
            "ens?": f"{self.enabled:d}",
            "closed?": f"{self.bench.shutter_open == under_way:d}",
            "interlock?": f"{self.interlock_tripped:d}",
        }


EMULATOR = ThorlabsSc10

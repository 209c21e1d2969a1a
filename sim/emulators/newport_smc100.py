"""A chain of Newport SMC100CC controllers on RS-232, with a rotary stage for each role.

Where sources differ it takes the stricter reading: a stage's parameters can be read only at rest, once homed.
"""

import math
import re
from collections.abc import Mapping

from labctl.sim.bench import SimulatedBench
from labctl.sim.emulator import SERIAL_NUMBER, Emulator
from labctl.sim.stage import Stage

RESOLUTION = 0.0005
DEAF_AFTER_RESET = 0.8  # s
FOLLOWING_ERROR = 0x20
RESET, HOMING_STOPPED, HOMING, MOVING = 0x0A, 0x0B, 0x1E, 0x28
HOMED, ARRIVED, ENABLED, DISABLED, STALLED = 0x32, 0x33, 0x34, 0x3C, 0x3D
UNREFERENCED, READY, OFF = (RESET, HOMING_STOPPED), (HOMED, ARRIVED, ENABLED), (DISABLED, STALLED)
REFUSED_IN = {UNREFERENCED: "H", OFF: "J", READY: "K", (HOMING,): "L", (MOVING,): "M"}
ERRORS = {
    "@": "No error",
    "A": "Unknown message code",
    "C": "Parameter missing or out of range",
    "G": "Displacement out of limits",
    "H": "Command not allowed in NOT REFERENCED state",
    "J": "Command not allowed in DISABLE state",
    "K": "Command not allowed in READY state",
    "L": "Command not allowed in HOMING state",
    "M": "Command not allowed in MOVING state",
}
_COMMAND = re.compile(r"([0-9]{0,2})([A-Z]{2})(.*)")
_NUMBER = re.compile(r"[-+]?(?:[0-9]{1,12}\.?[0-9]*|\.[0-9]+)(?:E-[0-9]+)?")


class Refused(Exception):
    """Holds the letter of the error."""


class NewportSmc100(Emulator):
    on_serial_port = True
    bytes_per_second = 5_760
    faults = ("stall", "unhomed", "reset")

    def __init__(self, bench: SimulatedBench, roles: Mapping[int, str]) -> None:
        super().__init__(bench, roles)
        self.controllers = {address: Controller(bench.stages[role]) for address, role in roles.items()}

    def inject_stall(self, role: str) -> None:
        self.bench.stages[role].jam()

    def inject_reset(self, role: str) -> None:
        next(self.controllers[address] for address in self.roles if self.roles[address] == role).reset()

    inject_unhomed = inject_reset

    def respond(self, message: str) -> bytes:
        if not (match := _COMMAND.fullmatch("".join(message.upper().split()))):
            return b""
        address, name, value = match.groups()
        if not address and name in ("ST", "MM"):
            for controller in self.controllers.values():
                controller.answer(name, value)
        elif address and int(address) in self.controllers:
            reply = self.controllers[int(address)].answer(name, value)
            return b"" if reply is None else f"{int(address)}{name}{reply}\r\n".encode()
        return b""


class Controller:
    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        self.state, self.error, self.error_bits = HOMED, "@", 0
        self.origin = 0.0  # where the counter reads 0
        self.stage_name = f"URS100BCC_PN:{SERIAL_NUMBER}"
        self.top_speed = 80.0 * abs(stage.mount.gear_ratio)  # `VA` in the flash memory
        self.flash = {"SL": -7200.0, "SR": 7200.0, "SU": RESOLUTION, "HT": 0, "BA": 0, "BH": 0}
        self._deaf_until = -math.inf

    def reset(self) -> None:
        self.stage.lose_home()
        self.stage.speed, self.stage.stalled = self.top_speed, False
        self.state, self.error, self.error_bits, self.origin = RESET, "@", 0, self.stage.position

    def answer(self, name: str, value: str) -> str | None:
        if self.stage.clock.now() < self._deaf_until:
            return None
        self._advance()
        try:
            if name in ("VE", "TS", "TE", "TB", "TP", "TH"):
                return self._report(name, value)
            if value == "?":
                return self._parameter(name)
            self._act(name, value)
        except Refused as refusal:
            self.error = str(refusal)
        return None

    def _advance(self) -> None:
        if self.stage.stalled:
            self.state = HOMING_STOPPED if self.state == HOMING else STALLED
            self.stage.stalled, self.error_bits = False, FOLLOWING_ERROR
        elif self.state == MOVING and not self.stage.moving:
            self.state = ARRIVED
        elif self.state == HOMING and not self.stage.moving:
            self.state = HOMED if self.stage.homed else HOMING_STOPPED

    def _report(self, name: str, value: str) -> str:
        if name == "VE":
            return f" SMC_CC - Controller-driver version  3. 1. 2 {SERIAL_NUMBER}"
        if name == "TS":
            bits, self.error_bits = self.error_bits, 0
            return f"{bits:04X}{self.state:02X}"
        if name == "TE":
            letter, self.error = self.error, "@"
            return letter
        if name == "TB":
            return f"{value} {ERRORS.get(value, 'Unknown error')}"
        position = self.stage.position if name == "TP" else self.stage.target
        return f"{round((position - self.origin) / RESOLUTION) * RESOLUTION:.4f}"

    def _parameter(self, name: str) -> str:
        numbers = self.flash | {"VA": self.stage.speed, "AC": self.stage.acceleration}
        if name not in (*numbers, "ID"):
            raise Refused("A")
        self._require(READY + OFF)
        return self.stage_name if name == "ID" else f"{numbers[name]:g}"

    def _act(self, name: str, value: str) -> None:
        stage = self.stage
        match name:
            case "RS":
                self.reset()
                self._deaf_until = stage.clock.now() + DEAF_AFTER_RESET
            case "OR":
                self._require(UNREFERENCED)
                self.state, self.origin = HOMING, stage.position if self.flash["HT"] == 1 else 0.0
                stage.speed = self.top_speed / 4
                stage.home(self.origin)
            case "PA" | "PR":
                self._require(READY)
                target = _number(value) + (stage.target - self.origin) * (name == "PR")
                if not self.flash["SL"] <= target <= self.flash["SR"]:
                    raise Refused("G")
                self.state = MOVING
                stage.move_to(self.origin + round(target / RESOLUTION) * RESOLUTION)
            case "VA":
                self._require(READY + OFF)
                if not 0 < _number(value) <= self.top_speed:
                    raise Refused("C")
                stage.speed = _number(value)
            case "ST":
                self._require((HOMING, MOVING))
                stage.brake()
            case "MM":
                self._require(READY + OFF)
                if (self.state in OFF) == bool(_number(value)):
                    self.state = ENABLED if self.state in OFF else DISABLED
            case _:
                raise Refused("A")

    def _require(self, states: tuple[int, ...]) -> None:
        if self.state not in states:
            raise Refused(next(letter for group, letter in REFUSED_IN.items() if self.state in group))


def _number(text: str) -> float:
    if not _NUMBER.fullmatch(text):
        raise Refused("C")
    return float(text)


EMULATOR = NewportSmc100

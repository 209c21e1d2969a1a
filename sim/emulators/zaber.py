"""A chain of Zaber rotary stages with firmware 7, one for each role."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from labctl.sim.bench import SimulatedBench
from labctl.sim.emulator import Emulator
from labctl.sim.stage import Stage

MICROSTEPS_PER_TURN = 1_536_000
PER_DEGREE = MICROSTEPS_PER_TURN / 360
LIMIT = 200 * MICROSTEPS_PER_TURN
MOST_AXES = 4
TOP_SPEED_SETTING = 16_384 * 64
DEVICE_SETTINGS = {"device.id": 50_000, "system.serial": 0, "system.axiscount": 1, "comm.packet.size.max": 80}
_COMMAND = re.compile(r"/(?:(\d+)(?: +(\d+)(?: +(\d+))?)?)? *([^:]*)(?::([0-9A-Fa-f]{2}))?")


class Rejected(Exception):
    pass


class Zaber(Emulator):
    on_serial_port = True
    bytes_per_second = 11_520
    faults = ("stall", "unhomed", "reset")

    def __init__(self, bench: SimulatedBench, roles: Mapping[int, str]) -> None:
        super().__init__(bench, roles)
        self.devices = {number: Device(number, bench.stages[role]) for number, role in sorted(roles.items())}
        self.alerts = False  # `comm.alert`
        self._were_busy: set[int] = set()

    def inject_stall(self, role: str) -> None:
        self.bench.stages[role].jam()

    def inject_unhomed(self, role: str) -> None:
        self.bench.stages[role].lose_home()

    inject_reset = inject_unhomed

    def unprompted(self) -> bytes:
        busy = {number for number, device in self.devices.items() if device.stage.moving}
        arrived, self._were_busy = self._were_busy - busy, busy
        return b"".join(f"!{n:02} 1 IDLE {self.devices[n].flag}\r\n".encode() for n in arrived if self.alerts)

    def respond(self, message: str) -> bytes:
        message = message.strip()
        match = _COMMAND.fullmatch(message)
        if not match or (match[5] and _checksum(message[1:-3]) != int(match[5], 16)):
            return b""
        message_id = "" if match[3] is None else f" {int(match[3]):02}"
        bodies = [
            device.answer(int(match[2] or 0), message_id, match[4].split())
            for number, device in self.devices.items()
            if int(match[1] or 0) in (0, number)
        ]
        self._were_busy |= {number for number, device in self.devices.items() if device.stage.moving}
        # As with `comm.checksum` 2: a reply has a checksum if its command had one.
        lines = [f"@{body}:{_checksum(body):02X}" if match[5] else f"@{body}" for body in bodies]
        return "".join(f"{line}\r\n" for line in lines).encode()


@dataclass
class Device:
    """Any of its axes is the stage, so that a dry run works whichever one the bench file names."""

    number: int
    stage: Stage
    driver_fault: str = ""  # FO, FH or FV, which only `driver enable` clears
    knows_its_turn: bool = True  # from firmware 6.20

    @property
    def flag(self) -> str:
        return (self._flags() or ["--"])[0]

    def answer(self, axis: int, message_id: str, words: list[str]) -> str:
        try:
            if axis > MOST_AXES:
                raise Rejected("BADAXIS")
            verdict, data = "OK", self._run(words, axis)
        except Rejected as rejection:
            verdict, data = "RJ", str(rejection)
        status = "BUSY" if self.stage.moving else "IDLE"
        return f"{self.number:02} {axis}{message_id} {verdict} {status} {self.flag} {data}"

    def _flags(self) -> list[str]:
        flags = [self.driver_fault, "FS" * self.stage.stalled, "WR" * (not self.stage.homed)]
        return [flag for flag in flags if flag]

    def _run(self, words: list[str], axis: int) -> str:
        match words:
            case []:
                pass
            case ["get", name]:
                return str(self._get(name, axis))
            case ["set", "maxspeed", value]:
                self.stage.speed = _whole(value, 1, TOP_SPEED_SETTING) / 1.6384 / PER_DEGREE
            case ["driver", "enable"]:
                self.driver_fault = ""
            case ["move" | "home", *_] if self.driver_fault:
                raise Rejected("DRIVERDISABLED")
            case ["move", "abs" | "rel" as kind, value]:
                if not self.stage.homed:
                    raise Rejected("BADDATA")
                base = self._get("pos", axis) if kind == "rel" else 0
                self.stage.move_to((base + _whole(value, -LIMIT - base, LIMIT - base)) / PER_DEGREE)
            case ["home"]:
                self.stage.home()
            case ["stop"]:
                self.stage.brake()
            case ["warnings"] | ["warnings", "clear"]:
                flags = self._flags()
                self.stage.stalled &= len(words) == 1
                return " ".join([f"{len(flags):02}", *flags])
            case _:
                raise Rejected("BADCOMMAND")
        return "0"

    def _get(self, name: str, axis: int) -> int:
        if name in DEVICE_SETTINGS:
            if axis:
                raise Rejected("DEVICEONLY")
            return DEVICE_SETTINGS[name]
        settings = {
            # Until it is homed, the stage reports a position that only looks real.
            "pos": round(self.stage.position * PER_DEGREE) if self.stage.homed else 0,
            "limit.min": -LIMIT,
            "limit.max": LIMIT,
            "limit.cycle.dist": MICROSTEPS_PER_TURN,
            "maxspeed": round(self.stage.speed * PER_DEGREE * 1.6384),
            "accel": round(self.stage.acceleration * PER_DEGREE * 1.6384 / 10_000),
            "resolution": 64,
        }
        if name not in settings or (name == "limit.cycle.dist" and not self.knows_its_turn):
            raise Rejected("BADCOMMAND")
        return settings[name]


def _checksum(text: str) -> int:
    return (sum(text.encode("latin-1")) ^ 0xFF) + 1 & 0xFF


def _whole(text: str, least: int, most: int) -> int:
    if not re.fullmatch(r"-?[0-9]{1,18}", text) or not least <= int(text) <= most:
        raise Rejected("BADDATA")
    return int(text)


EMULATOR = Zaber

"""A one-axis Zaber rotary stage with firmware 7."""

import re

from labctl.sim.emulator import Emulator
from labctl.sim.stage import Stage

MICROSTEPS_PER_TURN = 1_536_000
PER_DEGREE = MICROSTEPS_PER_TURN / 360
LIMIT = 200 * MICROSTEPS_PER_TURN
TOP_SPEED_SETTING = 16_384 * 64
DEVICE_SETTINGS = {"device.id": 50_000, "system.serial": 0, "system.axiscount": 1, "comm.packet.size.max": 80}
_COMMAND = re.compile(r"/(?:(\d+)(?: +(\d+)(?: +(\d+))?)?)? *([^:]*)(?::([0-9A-Fa-f]{2}))?")


class Rejected(Exception):
    pass


class Zaber(Emulator):
    on_serial_port = True
    bytes_per_second = 11_520
    faults = ("stall", "unhomed", "reset")

    @property
    def stage(self) -> Stage:
        return self.bench.stages[self.role]

    def inject_stall(self, role: str) -> None:
        self.stage.jam()

    def inject_unhomed(self, role: str) -> None:
        self.stage.lose_home()

    inject_reset = inject_unhomed

    def respond(self, message: str) -> bytes:
        match = _COMMAND.fullmatch(message.strip())
        if not match or int(match[1] or 0) not in (0, self.channel):
            return b""
        if match[5] and (sum(message.strip()[1:-3].encode("latin-1")) + int(match[5], 16)) & 0xFF:
            return b""
        axis = int(match[2] or 0)
        try:
            if axis > 1:
                raise Rejected("BADAXIS")
            verdict, data = "OK", self._run(match[4].split(), axis)
        except Rejected as rejection:
            verdict, data = "RJ", str(rejection)
        message_id = "" if match[3] is None else f" {int(match[3]):02}"
        status = "BUSY" if self.stage.moving else "IDLE"
        flag = (self._flags() or ["--"])[0]
        return f"@{self.channel:02} {axis}{message_id} {verdict} {status} {flag} {data}\r\n".encode()

    def _flags(self) -> list[str]:
        return ["FS"] * self.stage.stalled + ["WR"] * (not self.stage.homed)

    def _run(self, words: list[str], axis: int) -> str:
        match words:
            case []:
                pass
            case ["get", name]:
                return str(self._get(name, axis))
            case ["set", "maxspeed", value]:
                self.stage.speed = _whole(value, 1, TOP_SPEED_SETTING) / 1.6384 / PER_DEGREE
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
        if name not in settings:
            raise Rejected("BADCOMMAND")
        return settings[name]


def _whole(text: str, least: int, most: int) -> int:
    if not re.fullmatch(r"-?[0-9]{1,18}", text) or not least <= int(text) <= most:
        raise Rejected("BADDATA")
    return int(text)


EMULATOR = Zaber

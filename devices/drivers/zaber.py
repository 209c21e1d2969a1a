"""Zaber rotary stages (X-RSW, X-RST) in the ASCII protocol. `channel` is the device's number in the chain."""

import math
import re
from dataclasses import dataclass
from typing import Any, ClassVar

from labctl.analysis.errors import InstrumentError
from labctl.devices import replies
from labctl.devices.roles.rail import Rail
from labctl.devices.roles.stage_state import StageState
from labctl.devices.wire.link import LinkError

SPEED_UNIT = 1.6384  # `maxspeed` for one microstep a second
ACCELERATION_UNIT = 10_000 / SPEED_UNIT  # microsteps/s^2 for an `accel` of 1
MOST_STRAY_LINES = 50
NOT_HOMED = {"WR", "WH"}
DRIVER_OFF = {"FH", "FO", "FV"}  # homing does not clear these
HOME_AGAIN = "Remove the cause and run `labctl home`."
ENABLE_DRIVER = "Remove the cause, enable the driver in Zaber Launcher, and run `labctl home`."
FAULTS = {
    "FF": "a critical error",
    "FH": "an emergency stop",
    "FV": "a supply voltage out of range",
    "FO": "a motor driver that is off",
    "FD": "a motor driver that is off",
    "FM": "an overheated motor",
    "FQ": "an encoder error",
    "FS": "a stall",
    "FE": "a limit error",
    "WL": "an unexpected limit switch",
    "WM": "a displacement at rest",
}
_REPLY = re.compile(r"@(\d\d) (\d) (\d\d) (OK|RJ) (IDLE|BUSY) ([A-Z]{2}|--) ([^:]+)(?::([0-9A-F]{2}))?")


@dataclass(frozen=True)
class Reply:
    accepted: bool
    busy: bool
    flag: str
    data: str


class Zaber(Rail):
    models = r"^Zaber"
    channels = 99
    default_options: ClassVar[dict[str, Any]] = {"axis": 1}
    homes_downward = True
    _message_id = 0

    def _identify(self) -> str:
        model = self._send("get device.id", axis=0)
        if not model.accepted:  # firmware 6
            model = self._command("get deviceid", axis=0)
        return f"Zaber device {model.data}, serial {self._command('get system.serial', axis=0).data}"

    def _learn(self) -> None:
        turn = self._send("get limit.cycle.dist")
        if not turn.accepted or replies.integer(turn.data) <= 0:
            raise InstrumentError(
                "is no rotary stage, or its firmware is older than 6.20. "
                f"Check {self.key('channel')} and {self.key('options.axis')}, or update the firmware."
            )
        self.step = 360 / replies.integer(turn.data)
        self.stage_range = (self._get("limit.min") * self.step, self._get("limit.max") * self.step)
        # This only predicts when to ask whether a move has ended. 0 stands for no ramp.
        if (ramp := self._send("get accel")).accepted:
            self.acceleration = abs(replies.integer(ramp.data)) * ACCELERATION_UNIT * self.step or math.inf

    def _read_stage(self) -> StageState:
        reply, span = self._timed(lambda: self._command("get pos"))
        # The reply shows only the most severe flag.
        flags = set() if reply.flag == "--" else set(self._command("warnings").data.split()[1:])
        faults = [
            FAULTS.get(flag, f"fault {flag}") for flag in sorted(flags) if flag in FAULTS or flag[0] == "F"
        ]
        remedy = ENABLE_DRIVER if flags & DRIVER_OFF else HOME_AGAIN
        fault = f"reports {' and '.join(faults)}. {remedy}" if faults else ""
        position = replies.integer(reply.data) * self.step
        return StageState(position, reply.busy, not flags & NOT_HOMED, fault, span)

    def _write_speed(self, speed: float) -> None:
        wanted = max(1, round(speed / self.step * SPEED_UNIT))
        if not self._send(f"set maxspeed {wanted}").accepted or self._get("maxspeed") != wanted:
            raise InstrumentError(f"refused a speed of {speed:g} deg/s. Lower {self.key('speed')}.")

    def _start_move(self, position: float) -> None:
        self._command(f"move abs {round(position / self.step)}")

    def _start_homing(self) -> None:
        self._command("warnings clear")
        self._command("home")

    def _halt(self) -> None:
        self._command("stop")

    def _get(self, setting: str) -> int:
        return replies.integer(self._command(f"get {setting}").data)

    def _command(self, words: str, axis: int | None = None) -> Reply:
        reply = self._send(words, axis)
        if not reply.accepted:
            remedy = ENABLE_DRIVER if reply.data == "DRIVERDISABLED" else "Check it in Zaber Launcher."
            raise InstrumentError(f"refused `{words}` with {reply.data}. {remedy}")
        return reply

    def _send(self, words: str, axis: int | None = None) -> Reply:
        self._message_id = (self._message_id + 1) % 100
        header = (self.channel, self.options["axis"] if axis is None else axis, self._message_id)
        body = f"{header[0]} {header[1]} {header[2]:02} {words}"
        self.link.write(f"/{body}:{checksum(body):02X}")
        for _ in range(MOST_STRAY_LINES):
            line = self.link.read()
            if line.startswith(("!", "#")):  # an alert, or the tail of an earlier reply
                continue
            answered, reply = parse_reply(line)
            if answered == header:
                return reply
        raise LinkError("sends replies to other commands")


def checksum(body: str) -> int:
    return -sum(body.encode()) % 256


def parse_reply(line: str) -> tuple[tuple[int, int, int], Reply]:
    """The device, axis and message id that a line answers, and its content."""
    match = _REPLY.fullmatch(line)
    if not match or (match[8] and int(match[8], 16) != checksum(line[1:-3])):
        raise replies.garbled(line, "a Zaber reply")
    header = (int(match[1]), int(match[2]), int(match[3]))
    return header, Reply(match[4] == "OK", match[5] == "BUSY", match[6], match[7])


DRIVERS = [Zaber]

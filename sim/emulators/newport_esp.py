"""A Newport ESP301 on RS-232, with a rotary stage on each axis that has a role."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from labctl.sim.bench import SimulatedBench
from labctl.sim.emulator import SERIAL_NUMBER, Emulator
from labctl.sim.stage import Stage

AXES, QUEUE_LENGTH, RESOLUTION = 3, 10, 0.0005
GENERAL_ERRORS = {
    0: "NO ERROR DETECTED",
    6: "COMMAND DOES NOT EXIST",
    7: "PARAMETER OUT OF RANGE",
    9: "AXIS NUMBER OUT OF RANGE",
    37: "AXIS NUMBER MISSING",
    38: "COMMAND PARAMETER MISSING",
}
AXIS_ERRORS = {
    1: "PARAMETER OUT OF RANGE",
    3: "FOLLOWING ERROR THRESHOLD EXCEEDED",
    6: "POSITIVE SOFTWARE LIMIT DETECTED",
    7: "NEGATIVE SOFTWARE LIMIT DETECTED",
    8: "MOTOR / STAGE NOT CONNECTED",
    10: "MAXIMUM VELOCITY EXCEEDED",
    13: "MOTOR NOT ENABLED",
    20: "HOMING ABORTED",
    30: "COMMAND NOT ALLOWED DURING HOMING",
}
_COMMAND = re.compile(r"([0-9]{0,3})([A-Z]{2})(\?|[-+]?(?:[0-9]{1,12}\.?[0-9]*|\.[0-9]+)(?:E-[0-9]+)?)?")


class Refused(Exception):
    """Holds the code for the error queue."""


@dataclass
class Axis:
    stage: Stage
    motor_on: bool = True
    origin: float = 0.0  # where the counter reads 0: at the mark once homed, else wherever the power came on
    low: float = -7200.0
    high: float = 7200.0
    unit: int = 7  # degrees
    home_mode: int = 1  # 0 seeks no switch, and only goes to where the counter reads 0
    encoder_step: float = RESOLUTION  # an open-loop stepper may hold any value here

    @property
    def top_speed(self) -> float:
        return 80.0 * abs(self.stage.mount.gear_ratio)

    @property
    def homing(self) -> bool:
        return self.stage.moving and not self.stage.homed and not self.origin


class NewportEsp(Emulator):
    on_serial_port = True
    bytes_per_second = 1_920
    faults = ("stall", "unhomed", "reset")

    def __init__(self, bench: SimulatedBench, roles: Mapping[int, str]) -> None:
        super().__init__(bench, roles)
        self.axes = {number: Axis(bench.stages[role]) for number, role in roles.items()}
        self.errors: list[int] = []

    def inject_stall(self, role: str) -> None:
        self.bench.stages[role].jam()

    def inject_unhomed(self, role: str) -> None:
        axis = next(self.axes[number] for number in self.axes if self.roles[number] == role)
        axis.stage.lose_home()
        axis.motor_on, axis.origin = False, axis.stage.position

    def inject_reset(self, role: str) -> None:
        self.errors.clear()
        for each in self.roles.values():
            self.inject_unhomed(each)

    def respond(self, message: str) -> bytes:
        answers = []
        for command in filter(None, "".join(message.upper().split()).split(";")):
            self._watch_following_error()
            try:
                answers.append(self._run(command))
            except Refused as refusal:
                self._queue(refusal.args[0])
        return "".join(f"{answer}\r\n" for answer in answers if answer is not None).encode()

    def _queue(self, code: int) -> None:
        self.errors = [*self.errors, code][-QUEUE_LENGTH:]

    def _watch_following_error(self) -> None:
        for number, axis in self.axes.items():
            if axis.stage.stalled:
                axis.stage.stalled = axis.motor_on = False
                self._queue(100 * number + 3)

    def _run(self, command: str) -> str | None:
        if not (match := _COMMAND.fullmatch(command)):
            raise Refused(6)
        digits, name, value = match[1], match[2], match[3] or ""
        if name == "VE":
            return f"ESP301 Version 3.0.1 {SERIAL_NUMBER}"
        if name in ("TE", "TB"):
            code = self.errors.pop(0) if self.errors else 0
            text = AXIS_ERRORS[code % 100] if code > 100 else GENERAL_ERRORS[code]
            return str(code) if name == "TE" else f"{code}, {round(self.bench.clock.now() * 2500)}, {text}"
        if name in ("AB", "ST") and not digits:
            for number in self.axes:
                self._act(number, "MF" if name == "AB" else "ST", "")
            return None
        if not digits:
            raise Refused(37)
        if not 1 <= (number := int(digits)) <= AXES:
            raise Refused(9)
        if number not in self.axes:
            if name == "ID":
                return "Unknown"
            raise Refused(100 * number + 8)
        if value == "?" or name in ("TP", "DP"):
            return self._tell(self.axes[number], name)
        self._act(number, name, value)
        return None

    @staticmethod
    def _tell(axis: Axis, name: str) -> str:
        stage = axis.stage
        values = {
            "TP": f"{round((stage.position - axis.origin) / RESOLUTION) * RESOLUTION:.4f}",
            "DP": f"{stage.target - axis.origin:.4f}",
            "MD": int(not stage.moving),
            "MO": int(axis.motor_on),
            "ID": f"URS100BCC, {SERIAL_NUMBER}",
            "SN": axis.unit,
            "SU": axis.encoder_step,
            "OM": axis.home_mode,
            "SL": axis.low,
            "SR": axis.high,
            "VA": f"{stage.speed:g}",
            "VU": f"{axis.top_speed:g}",
            "AC": f"{stage.acceleration:g}",
            "AG": f"{stage.acceleration:g}",
        }
        if name not in values:
            raise Refused(6)
        return str(values[name])

    def _act(self, number: int, name: str, text: str) -> None:
        axis = self.axes[number]
        stage = axis.stage
        match name:
            case "PA" | "PR" | "VA" | "SL" | "SR" | "SN" if not text:
                raise Refused(38)
            case "PA" | "PR" | "OR" if not axis.motor_on:
                raise Refused(100 * number + 13)
            case "PA" | "PR" | "OR" if axis.homing:
                raise Refused(100 * number + 30)
            case "PA" | "PR":
                target = float(text) + (stage.target - axis.origin if name == "PR" else 0)
                if not axis.low <= target <= axis.high:
                    raise Refused(100 * number + (6 if target > axis.high else 7))
                stage.move_to(axis.origin + round(target / RESOLUTION) * RESOLUTION)
            case "OR" if float(text or axis.home_mode) == 0:
                stage.move_to(axis.origin)
            case "OR":
                axis.origin = 0.0
                stage.home()
            case "VA":
                if not 0 < float(text) <= axis.top_speed:
                    raise Refused(100 * number + (10 if float(text) > 0 else 1))
                stage.speed = float(text)
            case "SL":
                axis.low = float(text)
            case "SR":
                axis.high = float(text)
            case "SN":
                axis.unit = int(float(text))
            case "ST":
                if axis.homing:
                    self._queue(100 * number + 20)
                stage.brake()
            case "MO":
                axis.motor_on = True
            case "MF":
                stage.stop()
                axis.motor_on = False
            case "WS":
                pass  # a real one holds later commands back, which no client may rely on for a stop
            case _:
                raise Refused(6)


EMULATOR = NewportEsp

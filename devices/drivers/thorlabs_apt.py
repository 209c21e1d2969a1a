"""Thorlabs rotary stages in the APT protocol: K10CR1, PRM1Z8 on a KDC101, and HDR50 on a BSC201.

The status bits alone tell when a move has ended. The controller's own "move complete" may never come.
"""

import math
import re
import struct
from dataclasses import dataclass
from typing import Any, ClassVar

from labctl.analysis.errors import InputError, InstrumentError, suggest
from labctl.devices import replies
from labctl.devices.roles.rail import Rail
from labctl.devices.roles.stage_state import StageState
from labctl.devices.wire import apt
from labctl.devices.wire.link import Framing, LinkError

# Message ids. A setting is written with its id, asked for with the next, and told with the one after that.
ASK_IDENTITY, ASK_POSITION, ASK_BITS = 0x0005, 0x0411, 0x0429
SPEED, BACKLASH, HOME_SETTINGS = 0x0413, 0x043A, 0x0440
END_STATUS_STREAM, ENABLE, HOME, MOVE_TO, STOP, KEEP_ALIVE = 0x0012, 0x0210, 0x0443, 0x0453, 0x0465, 0x0492
ERROR_MESSAGES = (0x0080, 0x0081)
CHANNEL, ON, RAMPED, REVERSE, REVERSE_SWITCH = 1, 1, 2, 2, 1

MOVING, HOMING, HOMED, ENABLED = 0x2F0, 0x200, 0x400, 0x8000_0000
FAULTS = {
    0x4000: "a position error, as after a stall",
    0x8000: "an instrument error",
    0x1_0000: "an open interlock",
    0x2_0000: "overheating",
    0x4_0000: "a supply voltage out of range",
    0x4000_0000: "an error",
}
LARGEST = 2**31 - 1
PRM1Z8_CODE = 6  # in a KDC101's identity
BITS_LAG_SECONDS = 0.15  # for so long after a command, the bits may still tell of rest
MOST_STRAY_MESSAGES = 100
SERVO_TICK = 2048 / 6e6  # s


@dataclass(frozen=True)
class Stage:
    controller: str  # a regular expression for its model
    counts: float  # for one degree
    speed_unit: float  # for one count/s
    acceleration_unit: float  # for one count/s^2
    top_speed: float  # deg/s
    homing_speed: float
    homing_offset: float  # degrees from the switch to position 0


STAGES = {
    "K10CR1": Stage("K10CR1", 409_600 / 3, 53.68, 1 / 90.9, 10, 5, 4),
    "PRM1Z8": Stage("KDC101", 1919.6418578623391, 65_536 * SERVO_TICK, 65_536 * SERVO_TICK**2, 25, 10, 4),
    "HDR50": Stage("(BSC|SSC)201", 409_600 * 66 / 360, 53.68, 1 / 90.9, 50, 6, 3),
}


class ThorlabsApt(Rail):
    framing = Framing(write_end=b"", read_end=b"", rtscts=True)
    models = rf"^Thorlabs ({'|'.join(stage.controller for stage in STAGES.values())})"
    default_options: ClassVar[dict[str, Any]] = {"stage": "", "acceleration": 10.0}
    homes_downward = True
    _model = ""
    _stage_code = 0
    _goal: int | None = None  # of the last move, in counts
    _commanded_at = -math.inf

    def __init__(self, address: str, **kwargs: Any) -> None:
        super().__init__(address, **kwargs)
        if (name := self.options["stage"]) and name not in STAGES:
            raise InputError(f"{self.key('options.stage')}: there is no {name!r}. {suggest(name, STAGES)}")
        if not 0.1 <= self.options["acceleration"] <= 1000:
            raise InputError(
                f"{self.key('options.acceleration')}: give 0.1 to 1000, in deg/s^2 of the stage."
            )

    def _greet(self) -> None:
        apt.send_short(self.link, END_STATUS_STREAM)  # which another program may have begun
        apt.discard_input(self.link)

    def _identify(self) -> str:
        apt.send_short(self.link, ASK_IDENTITY)
        serial, model, notes, self._stage_code = self._reply(ASK_IDENTITY + 1, "<I8s6x48s10xH6x")
        self._model = apt.text(model)
        return f"Thorlabs {self._model}, serial {serial} ({apt.text(notes)})"

    def _learn(self) -> None:
        self._stage = stage = STAGES[self._stage_name()]
        self.step, self.top_speed = 1 / stage.counts, stage.top_speed
        self.least_speed = 50 / (stage.counts * stage.speed_unit)  # so that rounding stays within 1 %
        self.stage_range = (-LARGEST / stage.counts, LARGEST / stage.counts)
        self.acceleration = self.options["acceleration"]

    def _stage_name(self) -> str:
        """A wrong stage would scale every angle, so none is guessed."""
        [fitting] = [name for name, stage in STAGES.items() if re.match(stage.controller, self._model, re.I)]
        given, key = self.options["stage"], self.key("options.stage")
        if given and given != fitting:
            raise InstrumentError(f"is a {self._model}, which does not drive a {given}. Check {key}.")
        if not (given or fitting == "K10CR1" or (fitting, self._stage_code) == ("PRM1Z8", PRM1Z8_CODE)):
            raise InstrumentError(
                f"this {self._model} does not name a stage that labctl knows. If it drives the {fitting}, "
                f'set {key} to "{fitting}".'
            )
        return fitting

    def _read_stage(self) -> StageState:
        apt.send_short(self.link, KEEP_ALIVE)  # without it, the controller stops sending status messages
        may_lag = self.clock.now() < self._commanded_at + BITS_LAG_SECONDS
        # A position is final if it was read after rest, and valid if it was read before "homed".
        before = self._bits()
        (counts,), span = self._timed(lambda: self._ask(ASK_POSITION, "i"))
        bits = self._bits()
        moving = bool((before | bits) & MOVING) or (may_lag and counts != self._goal)
        return StageState(counts * self.step, moving, bool(before & bits & HOMED), _fault(bits), span)

    def _write_speed(self, speed: float) -> None:
        stage = self._stage
        acceleration = round(self.acceleration * stage.counts * stage.acceleration_unit)
        self._write(SPEED, "iii", 0, acceleration, round(speed * stage.counts * stage.speed_unit))
        self._write(BACKLASH, "i", 0)  # its own run-up would pass our limits and arcs

    def _start_move(self, position: float) -> None:
        self._goal = round(position / self.step)
        apt.send_long(self.link, MOVE_TO, struct.pack("<Hi", CHANNEL, self._goal))
        self._confirm_start()

    def _start_homing(self) -> None:
        if self._bits() & HOMING:
            return  # the command arrived, and only a reply was lost
        stage, self._goal = self._stage, None
        apt.send_short(self.link, ENABLE, CHANNEL, ON)
        # The stored settings may be 0, and then it "moves" for ever without moving.
        self._write_speed(stage.homing_speed)
        speed = round(stage.homing_speed * stage.counts * stage.speed_unit)
        offset = round(stage.homing_offset * stage.counts)
        self._write(HOME_SETTINGS, "HHii", REVERSE, REVERSE_SWITCH, speed, offset)
        apt.send_short(self.link, HOME, CHANNEL)
        self._confirm_start()

    def _confirm_start(self) -> None:
        self._commanded_at = self.clock.now()
        self._bits()  # only a reply shows that the connection carried the command

    def _halt(self) -> None:
        apt.send_short(self.link, STOP, CHANNEL, RAMPED)
        self._bits()

    def _bits(self) -> int:
        return int(self._ask(ASK_BITS, "I")[0])

    def _write(self, setting: int, layout: str, *values: int) -> None:
        """Write a setting and read it back, since a refusal is silent."""
        apt.send_long(self.link, setting, struct.pack(f"<H{layout}", CHANNEL, *values))
        told = self._ask(setting + 1, layout)
        if not all(math.isclose(*pair, rel_tol=1e-3) for pair in zip(told, values, strict=True)):
            raise InstrumentError(
                f"did not take the setting {setting:#06x}: it holds {told}, not {values}. "
                f"Lower {self.key('speed')} or {self.key('options.acceleration')}."
            )

    def _ask(self, request: int, layout: str) -> tuple[Any, ...]:
        apt.send_short(self.link, request, CHANNEL)
        return self._reply(request + 1, f"<2x{layout}")

    def _reply(self, message_id: int, layout: str) -> tuple[Any, ...]:
        """The fields of the next such message. Others, such as "move complete", can come at any time."""
        for _ in range(MOST_STRAY_MESSAGES):
            message = apt.receive(self.link)
            if message.id in ERROR_MESSAGES:
                words = apt.text(message.payload[4:]) or "no text"
                self.incidents.append(f"{self.name}: its controller sent an error message ({words})")
            elif message.id == message_id:
                if len(message.payload) < struct.calcsize(layout):
                    raise replies.garbled(message.payload, f"the payload of message {message_id:#06x}")
                return struct.unpack_from(layout, message.payload)
        raise LinkError("talks without end")


def _fault(bits: int) -> str:
    if faults := [text for bit, text in FAULTS.items() if bits & bit]:
        return f"reports {' and '.join(faults)}. Remove the cause and run `labctl home`."
    if bits & HOMED and not bits & ENABLED:
        return "has its motor off, so the horn may have slipped. Clear its path and run `labctl home`."
    return ""


DRIVERS = [ThorlabsApt]

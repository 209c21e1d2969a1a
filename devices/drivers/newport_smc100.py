"""Newport SMC100CC and SMC100PP controllers. `channel` is the controller's address in the chain."""

import math
import re
from typing import Any, ClassVar

from labctl.analysis.errors import InstrumentError
from labctl.devices import replies
from labctl.devices.roles.instrument import Problem
from labctl.devices.roles.rail import Rail
from labctl.devices.roles.stage_state import StageState
from labctl.devices.wire.link import Framing

NOT_REFERENCED, READY, DISABLED = range(0x0A, 0x12), range(0x32, 0x36), range(0x3C, 0x3F)
HOMING, MOVING, JOGGING = (0x1E, 0x1F), 0x28, (0x46, 0x47)
ERROR_BITS = (
    "the negative end of travel",
    "the positive end of travel",
    "too high a peak current",
    "too high an rms current",
    "a short circuit",
    "a following error, as after a stall",
    "a homing that took too long",
    "a wrong stage",
    "a supply voltage that is too low",
    "too much power",
)
REFUSALS = {
    "C": "the value is out of range",
    "G": "that is past its limits. Check zero_offset",
    "H": "it is not homed. Clear its path and run `labctl home`",
    "J": "its motor is off, as after a stall. Remove the cause and run `labctl home`",
    "M": "it is moving. Wait until it stands still",
}
ROTARY_STAGES = re.compile(r"(M-)?(UR[BMS]|PR|SR|RGV|RV|BG[MS])", re.IGNORECASE)
HOMES_WHERE_IT_STANDS = 1
RESET_SECONDS = 1.0
MOST_STALE_LINES = 8


class NewportSmc100(Rail):
    framing = Framing(write_end=b"\r\n", baud=57_600)
    models = r"^SMC"
    channels = 31
    default_options: ClassVar[dict[str, Any]] = {"degrees": False}
    _knows_stage = False
    _is_servo = False
    _misfit = ""  # why this stage, or its configuration, is of no use
    _hysteresis = 0.0
    _cause = ""  # of its last fault, which the controller tells only once
    _goal: float | None = None
    _deaf_until = -math.inf  # after a reset, on the clock

    def _identify(self) -> str:
        echo = f"{self.channel}VE"
        self.link.write(echo)
        for _ in range(MOST_STALE_LINES):  # a serial line may still hold a late reply
            if (line := self._read_line()).startswith(echo):
                self._is_servo = "CC" in line
                return " ".join(line.removeprefix(echo).split())
        raise replies.garbled(line, "a version")

    def _learn(self) -> None:
        self._knows_stage = False
        self._learn_stage_if_ready(self._state())

    def _learn_stage_if_ready(self, state: int) -> None:
        """In other states it may refuse these queries, and a stop or a homing must not wait for them."""
        if self._knows_stage or state not in READY:
            return
        self.stage_range = (self._number("SL?"), self._number("SR?"))
        self.acceleration = abs(self._number("AC?")) or math.inf
        if self._is_servo:
            self.step = abs(self._number("SU?")) or Rail.step
        self._hysteresis = self._number("BH?")
        stage, self._misfit = self._ask("ID?"), ""
        if self._number("HT?") == HOMES_WHERE_IT_STANDS:
            self._misfit = (
                "takes any position for home, so its zero means nothing. Select the stage's switch as the "
                "home search type (`HT`) in Newport's software, and run `labctl home`."
            )
        elif not (ROTARY_STAGES.match(stage) or self.options["degrees"]):
            self._misfit = (
                f"has the stage {stage[:40]!r}, which labctl does not know as a rotary one. "
                f"If it counts in degrees, set {self.key('options.degrees')} to true."
            )
        self._knows_stage = True

    def _read_stage(self) -> StageState:
        # A position is final if it was read after "ready", and valid if it was read before it.
        before = self._state()
        position, span = self._timed(lambda: self._number("TP"))
        state = self._state()
        self._learn_stage_if_ready(state)
        moving = any(each == MOVING or each in HOMING for each in (before, state))
        homed = all(each == MOVING or each in READY for each in (before, state))
        return StageState(position, moving, homed, self._fault_of(state), span)

    def _fault_of(self, state: int) -> str:
        if state == MOVING or state in READY:
            return self._misfit
        if state in JOGGING:
            return "is under the control of its keypad. Leave the keypad's jog mode."
        if self._cause:
            return f"is not homed: it reports {self._cause}. Remove the cause and run `labctl home`."
        if state in DISABLED:
            return "is not homed: its motor is off, as after a stall. Remove the cause and run `labctl home`."
        return ""

    def _problems(self) -> list[Problem]:
        overshoot = Problem(
            f"compensates {self._hysteresis:g} deg of hysteresis by itself, so it may pass a limit by that "
            "much. Set `BH` to 0 in Newport's software: labctl makes its own run-up.",
            fatal=False,
        )
        return super()._problems() + [overshoot] * bool(self._hysteresis)

    def _write_speed(self, speed: float) -> None:
        self._take_error()  # the first command of a run must not be blamed for an older one
        command = f"VA{speed:.6f}"
        if (error := self._send(command)) == "C":
            raise InstrumentError(f"refused a speed of {speed:g} deg/s. Lower {self.key('speed')}.")
        self._refuse(command, error)

    def _start_move(self, position: float) -> None:
        command, repeated, self._goal = f"PA{position:.6f}", position == self._goal, position
        if (error := self._send(command)) != "M" or not repeated:  # else only a reply was lost
            self._refuse(command, error)

    def _start_homing(self) -> None:
        if (state := self._state()) in HOMING:
            return  # the command arrived, and only a reply was lost
        if state not in NOT_REFERENCED:  # no other state allows homing
            self.link.write(f"{self.channel}RS")
            self._deaf_until = self.clock.now() + RESET_SECONDS
            self.sleep(RESET_SECONDS)
        self._take_error()
        self._cause, self._knows_stage = "", False
        self._refuse("OR", self._send("OR"))

    def _halt(self) -> None:
        self.sleep(self._deaf_until - self.clock.now())
        self._send("ST")  # a controller at rest may refuse it

    def _state(self) -> int:
        reply = self._ask("TS")
        if not re.fullmatch(r"[0-9A-F]{6}", reply):
            raise replies.garbled(reply, "six hexadecimal digits")
        errors, state = int(reply[:4], 16), int(reply[4:], 16)
        if state in READY:
            self._cause = ""
        elif errors:
            self._cause = " and ".join(text for bit, text in enumerate(ERROR_BITS) if errors >> bit & 1)
        return state

    def _send(self, command: str) -> str:
        """Returns the letter of the error, the only sign of a refusal; empty if there is none."""
        self.link.write(f"{self.channel}{command}")
        return self._take_error()

    def _take_error(self) -> str:
        if not re.fullmatch(r"[@A-Z]", letter := self._ask("TE")):
            raise replies.garbled(letter, "the letter of an error")
        return letter.strip("@")

    def _refuse(self, command: str, error: str) -> None:
        if error:
            reason = REFUSALS.get(error, "see its manual")
            raise InstrumentError(f"refused `{self.channel}{command}` with error {error}: {reason}.")

    def _number(self, query: str) -> float:
        return replies.number(self._ask(query))

    def _ask(self, query: str) -> str:
        echo = f"{self.channel}{query[:2]}"
        self.link.write(f"{self.channel}{query}")
        if not (line := self._read_line()).startswith(echo):
            raise replies.garbled(line, f"a reply to {echo}")
        return line.removeprefix(echo).strip()

    def _read_line(self) -> str:
        """Without XON and XOFF, which our lines are too short to need."""
        return re.sub("[\x11\x13]", "", self.link.read())


DRIVERS = [NewportSmc100]

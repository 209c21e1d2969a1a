"""Newport ESP300, ESP301 and ESP302 motion controllers. `channel` is the axis."""

import math
import re

from labctl.analysis.errors import InstrumentError
from labctl.devices import replies
from labctl.devices.roles.instrument import Problem
from labctl.devices.roles.rail import Rail
from labctl.devices.roles.stage_state import StageState
from labctl.devices.wire.link import Framing, LinkError

DEGREES = 7
COARSEST_STEP = 0.01  # degrees; `SU` is the encoder's step, and may hold anything on an axis without one
MOST_ERRORS = 32
MOST_STALE_LINES = 8
_LATE_REPLY = re.compile(r"[-+.\d]|$")


class NewportEsp(Rail):
    """These controllers do not say whether they were homed. They start with the motor off, and only `home`
    turns it on, so a motor that is off counts as a lost reference.
    """

    framing = Framing(write_end=b"\r", baud=19_200, rtscts=True)
    models = r"^ESP30[012]"
    channels = 3
    _homed_here = False
    _homing = False
    _lost = ""  # why the position cannot be trusted, until the next homing

    def _identify(self) -> str:
        # Replies are bare values, so a late one on a serial line must be gone before the next query.
        reply = self.link.query("VE?")
        for _ in range(MOST_STALE_LINES):
            if not _LATE_REPLY.match(reply):
                break
            reply = self.link.read()
        return reply

    def _learn(self) -> None:
        if self._ask("ID?").lower().startswith("unknown"):
            raise InstrumentError(f"has no stage on axis {self.channel}. Check {self.key('channel')}.")
        if replies.integer(self._ask("SN?")) != DEGREES:
            raise InstrumentError(
                f"axis {self.channel} does not count in degrees. Set its unit to degrees, "
                f"or check {self.key('channel')}."
            )
        self.stage_range = (self._number("SL?"), self._number("SR?"))
        self.top_speed = self._number("VU?")
        self.step = min(abs(self._number("SU?")) or COARSEST_STEP, COARSEST_STEP)
        self.acceleration = abs(self._number("AC?")) or math.inf

    def _read_stage(self) -> StageState:
        # In this order: a position read after "done" is final, and one read before "motor on" is valid.
        moving = not replies.boolean(self._ask("MD?"))
        position, span = self._timed(lambda: self._number("TP"))
        if not replies.boolean(self._ask("MO?")):
            self._lost = self._lost or self._why_off()
        elif self._homing and not moving:
            if errors := self._take_errors():
                self._abandon_homing(f"it reports {errors}")
            self._homing, self._homed_here = False, not self._lost
        return StageState(position, moving, homed=not self._lost, fault=self._lost, read_between=span)

    def _why_off(self) -> str:
        if errors := self._take_errors():
            return (
                f"is not homed: a stall or a fault has turned its motor off, with {errors}. "
                "Remove the cause and run `labctl home`."
            )
        return "is not homed: its motor is off, as after a reset. Clear its path and run `labctl home`."

    def _problems(self) -> list[Problem]:
        unknown = Problem(
            "this controller cannot tell whether it was homed. If its motor was turned on "
            "in any other way since power-up, run `labctl home`.",
            fatal=False,
        )
        return super()._problems() + [unknown] * (not self._homed_here and not self._lost)

    def _write_speed(self, speed: float) -> None:
        self._take_errors()  # the first command of a run must not be blamed for older ones
        self._command(f"VA{speed:.6f}")

    def _start_move(self, position: float) -> None:
        self._command(f"PA{position:.6f}")

    def _start_homing(self) -> None:
        if self._homing and not replies.boolean(self._ask("MD?")):
            return  # the command arrived, and only a reply was lost
        if self._homing_mode() == 0:
            raise InstrumentError(
                "is set to homing mode 0, which seeks no switch and so finds no reference. Select the mode "
                f"of your stage, such as `{self.channel}OM1` for switch and index, and store it with `SM`."
            )
        self._take_errors()
        self._homing, self._lost = True, ""
        try:
            self._command("MO")
            self._command("OR")
        except LinkError:
            raise
        except InstrumentError:
            self._abandon_homing("it refused to")
            raise

    def _homing_mode(self) -> int | None:
        """None if the controller does not know the query. It is then silent, so another query follows."""
        self.link.write(f"{self.channel}OM?")
        if (reply := self.link.query("VE?")) == self.identity.get():
            return None
        if (version := self.link.read()) != self.identity.get():
            raise replies.garbled(version, "its version")
        return replies.integer(reply)

    def _halt(self) -> None:
        self.link.write(f"{self.channel}ST")
        if self._homing:
            self._abandon_homing("its homing was stopped")
        replies.boolean(self._ask("MD?"))  # only a reply shows that the connection carried the stop

    def _abandon_homing(self, reason: str) -> None:
        """Turn the motor off after interrupted homing, so that the next process sees it is not homed."""
        self.link.write(f"{self.channel}MF")
        self._homing, self._lost = False, f"is not homed: {reason}. Remove the cause and run `labctl home`."

    def _ask(self, query: str) -> str:
        return self.link.query(f"{self.channel}{query}")

    def _number(self, query: str) -> float:
        return replies.number(self._ask(query))

    def _command(self, command: str) -> None:
        """Send a command and read the error queue, the only place where a refusal shows."""
        self.link.write(f"{self.channel}{command}")
        if errors := self._take_errors():
            raise InstrumentError(
                f"answered `{self.channel}{command}` with {errors}. "
                "Check for a stall or a limit, and run `labctl home` if its motor is off."
            )

    def _take_errors(self) -> str:
        """Empty the queue. Another axis's entries are not ours: its driver sees its motor or position."""
        errors: list[str] = []
        for _ in range(MOST_ERRORS):
            code, text = parse_error(self.link.query("TB?"))
            if code == 0:
                return " and ".join(dict.fromkeys(errors))
            if code // 100 in (0, self.channel):
                errors.append(f"error {code} ({text.lower()})")
        raise LinkError("its error queue does not empty")


def parse_error(reply: str) -> tuple[int, str]:
    parts = reply.split(",", 2)
    if len(parts) != 3:
        raise replies.garbled(reply, "an error code, a time and a text")
    return replies.integer(parts[0]), parts[2].strip()


DRIVERS = [NewportEsp]

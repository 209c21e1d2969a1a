"""A stepper motor on one axis of a GRBL 1.1 board, scaled so that 1 mm in GRBL is 1 degree of the stage.

GRBL does not report whether it was homed: it is idle after `$X` (unlock) as after `$H` (home). So the driver
selects a tool number after homing, which moves nothing and which every reset clears. A position is trusted
only while that tool number is set.
"""

import re
import time
from typing import Any, ClassVar

from ophyd.status import Status

from labctl.analysis.errors import InputError, InstrumentError
from labctl.devices import replies
from labctl.devices.roles.instrument import Problem
from labctl.devices.roles.rail import Rail
from labctl.devices.roles.stage_state import StageState
from labctl.devices.wire.link import Framing, Link, LinkError
from labctl.devices.wire.steady_dtr import SteadyDtrLink
from labctl.devices.wire.transports import SerialLink

HOMED_MARK = "T77"
RESET, CANCEL_JOG, HOLD, STATUS = b"\x18", b"\x85", b"!", b"?"
AXES = ("X", "Y", "Z")
MOVING = ("Jog", "Run", "Home", "Hold:1", "Door:2", "Door:3")
SUSPENDED = {"Hold": "a feed hold", "Door": "an open safety door", "Sleep": "sleep"}  # it answers no line
LEAST_STEP_RATE = 30.6  # steps/s; asked for less, the step timer runs at this rate
ALWAYS_HOLD = 255  # for $1, the milliseconds until the motor is switched off
MOST_LINES = 200
BOOT_POLL_SECONDS, HOMING_POLL_SECONDS = 0.25, 0.03  # real time, for a reply that may not come
ALARMS = {
    1: "a limit switch or a stall",
    2: "a move past its soft limits",
    3: "a reset during a move",
    6: "a homing that was stopped",
    7: "an open safety door",
    8: "a homing switch that stays closed",
    9: "no homing switch on its way",
}
ERRORS = {
    5: "homing is off. Fit a homing switch and set $22=1",
    8: "it is not idle. Wait until it stands still",
    15: "that is past its travel. Check $130 and zero_offset",
}
NOT_HOMED = "is not homed since its last reset. Clear its path and run `labctl home`."
RESET_BY_OPENING = (
    "is not homed: the board was reset as its port opened. Clear its path and run `labctl home`. If that "
    "does not last, put 10 uF between its RESET and GND pins, or home and sweep in one Python session."
)
_STATUS = re.compile(
    r"<((?:Idle|Run|Jog|Home|Alarm|Check|Sleep|Hold|Door)(?::\d)?)\|[MW]Pos:"
    r"(-?\d+\.\d+(?:,-?\d+\.\d+){2,5})(?:\|[^<>|]+)*>"
)
_OTHER_LINE = re.compile(r"|ok|(error|ALARM):\d{1,3}|\[.*\]|\$\w+=.*|>.*|Grbl.*")


class Grbl(Rail):
    models = r"^Grbl 1\.1"
    default_options: ClassVar[dict[str, Any]] = {"axis": "X"}
    poll_seconds = 0.05
    _marked = False
    _homing = False
    _silent = False  # after a limit alarm, until a reset
    _stopping = False
    _holds_at_rest = True
    _why_unmarked = NOT_HOMED
    _state = ""
    _feed = 0.0

    def __init__(self, address: str, **kwargs: Any) -> None:
        super().__init__(address, **kwargs)
        if self.options["axis"] not in AXES:
            raise InputError(f'{self.key("options.axis")}: give "X", "Y" or "Z".')
        self._axis = AXES.index(self.options["axis"])

    def _make_link(self, framing: Framing, timeout: float) -> Link:
        link = super()._make_link(framing, timeout)
        return SteadyDtrLink(self.address, framing, timeout) if isinstance(link, SerialLink) else link

    def _make_safe(self) -> None:
        with self.link.lock:
            self._stopping = True
            try:
                super()._make_safe()
            finally:
                self._stopping = False

    def _ensure_open(self) -> None:
        """A board that moves or is held will not tell its identity. A stop needs only its status."""
        if not self._stopping:
            super()._ensure_open()
        elif not self.link.is_open:
            self._identified = False
            self.link.open()
            self._greet()

    def _greet(self) -> None:
        """Ask until a status comes. That waits out a boot loader, and drops all that is stale."""
        self._marked = False
        deadline = time.monotonic() + self.link.timeout
        if self._homing or self._silent:  # either way it answers nothing else, and its reference is gone
            self.link.write_bytes(RESET)
            self._silent = False
        self.link.write_bytes(STATUS)
        while time.monotonic() < deadline:
            try:
                line = self._read_line(min(BOOT_POLL_SECONDS, self.link.timeout / 3))
            except LinkError:
                self.link.write_bytes(STATUS)
                continue
            if status := _STATUS.fullmatch(line):
                self._refuse_if_suspended(status[1])
                return
            if line.startswith("Grbl") and self._why_unmarked == NOT_HOMED and not self._homing:
                self._why_unmarked = RESET_BY_OPENING
        # It may be in a homing cycle that a dead process began, which only a reset stops.
        self._silent = self._stopping and not self.identity.get()
        raise LinkError("gives no GRBL 1.1 status (after a limit switch, it is silent until `labctl home`)")

    def _refuse_if_suspended(self, state: str) -> None:
        if (cause := SUSPENDED.get(state.partition(":")[0])) and not self._stopping:
            self.link.close()  # so that the next use looks again
            raise InstrumentError(f"is suspended by {cause}. Remove the cause and run `labctl home`.")

    def _identify(self) -> str:
        lines, error = self._send("$I")
        if error == 8 and self.identity.get():  # a new connection in the middle of a move
            return str(self.identity.get())
        self._refuse("$I", error)
        version = next((line[5:-1] for line in lines if line.startswith("[VER:")), None)
        if version is None:
            raise replies.garbled(" ".join(lines), "a version")
        self._learn_settings(origin_at_switch=any(re.match(r"\[OPT:[^,]*Z", line) for line in lines))
        return f"Grbl {version.rstrip(':')}"

    def _learn_settings(self, *, origin_at_switch: bool) -> None:
        found = dict(line[1:].split("=", 1) for line in self._command("$$") if line.startswith("$"))

        def setting(number: int) -> float:
            return replies.number(found.get(str(number), ""))

        if setting(13) or not int(setting(10)) & 1:
            raise InstrumentError("must report its machine position in millimetres. Set $10=1 and $13=0.")
        per_degree, top_feed, acceleration = (setting(first + self._axis) for first in (100, 110, 120))
        if min(per_degree, top_feed, acceleration) <= 0:
            raise InstrumentError("has an axis that is not set up. Set its steps, speed and acceleration.")
        self.step, self.top_speed, self.acceleration = max(1 / per_degree, 1e-3), top_feed / 60, acceleration
        self.least_speed = LEAST_STEP_RATE / per_degree
        self._holds_at_rest = "1" not in found or setting(1) == ALWAYS_HOLD
        if setting(20):
            travel = setting(130 + self._axis)
            upward = origin_at_switch and int(setting(23)) >> self._axis & 1
            self.stage_range = (0.0, travel) if upward else (-travel, 0.0)

    def _learn(self) -> None:
        self._marked = HOMED_MARK in " ".join(self._command("$G")).split()

    def _problems(self) -> list[Problem]:
        limp = Problem(
            "switches its motor off at rest, so the horn can slip unnoticed at each point. "
            f"Set $1={ALWAYS_HOLD}.",
            fatal=False,
        )
        return super()._problems() + [limp] * (not self._holds_at_rest)

    def _read_stage(self) -> StageState:
        if self._homing:
            if self._still_homing():
                return StageState(0.0, moving=True, homed=False)
            self._homing = False
        position, span = self._timed(self._read_status)
        fault = "" if self._marked else self._why_unmarked
        if not fault and self._state not in ("Idle", *MOVING):
            fault = f"is in the state {self._state}. Remove the cause and run `labctl home`."
        return StageState(position, self._state in MOVING, self._marked, fault, span)

    def _read_status(self) -> float:
        if not self._silent:
            self.link.write_bytes(STATUS)
        for _ in range(MOST_LINES):
            if self._silent:
                self._state = "Alarm"
                return 0.0
            if (line := self._read_line()).startswith("<"):
                self._state, positions = parse_status(line)
                return positions[self._axis]
        raise LinkError("talks without end")

    def _write_speed(self, speed: float) -> None:
        self._feed = 60 * speed

    def _start_move(self, position: float) -> None:
        # A jog, since only that can be cancelled without a reset, and so without losing the position.
        line = f"$J=G21 G90 G53 {AXES[self._axis]}{position:.4f} F{self._feed:.4f}"
        _, error = self._send(line)
        if not self._marked:
            raise InstrumentError(self._why_unmarked)
        self._refuse(line, error)

    def home(self) -> Status:
        def prepare() -> None:
            with self.link.lock:
                self._silent = self._silent or not self.link.is_open  # it may have been left so

        self.submit(prepare)
        return super().home()

    def _start_homing(self) -> None:
        self._reset()
        self._homing, self._why_unmarked = True, NOT_HOMED
        self.link.write("$H")

    def _still_homing(self) -> bool:
        """Only the `ok` for `$H` tells of success. Until then `?` gets no answer, or a stale one."""
        self.link.write_bytes(STATUS)
        statuses = 0
        while (line := self._read_line_if_any()) is not None:
            if line.startswith("error"):
                self._homing = False
                self._refuse("$H", int(line[6:]))
            if line.startswith("ALARM"):  # an `ok` follows all the same, and then a reset
                self._reset()
                return False
            if line == "ok":
                self._homing = False
                self._command(HOMED_MARK)
                self._marked = True
                return False
            if line.startswith(("<Idle", "<Alarm")):
                # One may have overtaken `$H`. A second says that the cycle is over and its `ok` lost.
                statuses += 1
                if statuses == 2:
                    return False
                self.link.write_bytes(STATUS)
        return True

    def _halt(self) -> None:
        if self._homing:  # nothing else stops a homing cycle
            self._reset()
            self._homing = False
            return
        self.link.write_bytes(CANCEL_JOG)
        self._read_status()
        if self._state == "Run":  # another program's G-code
            self.link.write_bytes(HOLD)

    def _reset(self) -> None:
        self.link.write_bytes(RESET)
        for _ in range(MOST_LINES):
            if self._read_line().startswith("Grbl"):
                self._silent = False
                self._read_status()  # so that nothing of the start-up is left to read
                return
        raise LinkError("talks without end")

    def _command(self, line: str) -> list[str]:
        lines, error = self._send(line)
        self._refuse(line, error)
        return lines

    def _refuse(self, line: str, error: int) -> None:
        if error:
            raise InstrumentError(
                f"refused `{line}` with error {error}: {ERRORS.get(error, 'see its manual')}."
            )

    def _send(self, line: str) -> tuple[list[str], int]:
        """The lines that came, and the number of the error or 0."""
        self.link.write(line)
        lines: list[str] = []
        while len(lines) < MOST_LINES:
            lines.append(self._read_line())
            if lines[-1] == "ok" or lines[-1].startswith("error"):
                return lines, int(lines[-1][6:] or 0)
            if self._silent:
                raise InstrumentError(self._why_unmarked)
        raise LinkError("talks without end")

    def _read_line_if_any(self) -> str | None:
        try:
            first = self.link.read_bytes(1, timeout=HOMING_POLL_SECONDS)
        except LinkError:  # a broken connection shows at the next write
            return None
        return self._noted(first.decode("latin-1").strip() + self.link.read())

    def _read_line(self, timeout: float | None = None) -> str:
        return self._noted(self.link.read(timeout=timeout))

    def _noted(self, line: str) -> str:
        """Check a received line for an alarm or a reset. Every line passes through here."""
        if not (_OTHER_LINE.fullmatch(line) or _STATUS.fullmatch(line)):
            raise replies.garbled(line, "a GRBL reply")
        if line.startswith(("Grbl", "ALARM", "<Alarm")):
            self._marked = False
        if line.startswith("ALARM"):
            number = int(line[6:])
            self._silent = number in (1, 2)
            self._why_unmarked = (
                f"is not homed: alarm {number} tells of {ALARMS.get(number, 'a fault')}. "
                "Remove the cause and run `labctl home`."
            )
        return line


def parse_status(line: str) -> tuple[str, list[float]]:
    """The state, and the machine position of each axis."""
    match = _STATUS.fullmatch(line)
    if not match or "|MPos:" not in line:
        raise replies.garbled(line, "a status with the machine position")
    return match[1], [replies.number(value) for value in match[2].split(",")]


DRIVERS = [Grbl]

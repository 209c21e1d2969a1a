"""GRBL 1.1h, with one millimetre for each degree of the stage, which is on the axis that was last moved.

It starts as `labctl home` leaves it, with the settings that the manual of labctl asks for, on a board that
does not reset when its port opens.
"""

import re
from collections.abc import Mapping

from labctl.sim.bench import SimulatedBench
from labctl.sim.emulator import SERIAL_NUMBER, Emulator

BANNER = ["", "Grbl 1.1h ['$' for help]"]
LOCKED = "[MSG:'$H'|'$X' to unlock]"
TOOL_AFTER_LABCTL_HOME = 77
LONGEST_LINE = 79
LEAST_STEP_RATE = 16e6 / 8 / 65_536  # steps/s, at which the step timer overflows
_MESSAGE = re.compile(rb"[?!~\x18\x80-\xff]|[\r\n]")
_WORD = re.compile(r"([A-Z])([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))")


class Refused(Exception):
    """Holds the number of the error."""


class Grbl(Emulator):
    on_serial_port = True
    bytes_per_second = 11_520
    faults = ("stall", "unhomed", "reset", "autoreset")

    def __init__(self, bench: SimulatedBench, roles: Mapping[int, str]) -> None:
        super().__init__(bench, roles)
        self.stage = bench.stages[self.role]
        self.settings: dict[int, float] = {1: 255, 10: 1, 13: 0, 20: 0, 21: 1, 22: 1, 23: 0}
        top_feed = 4800 * abs(self.stage.mount.gear_ratio)
        for first, value in {100: 800.0, 110: top_feed, 120: self.stage.acceleration, 130: 360.0}.items():
            self.settings |= dict.fromkeys(range(first, first + 3), value)
        self.mode = "Idle"  # or Jog, Run, Hold, Home, Alarm, and Locked: silent until a reset
        self.tool = TOOL_AFTER_LABCTL_HOME
        self.origin = 0.0  # where the step counter reads 0
        self.resets_on_open = False
        self._axes = "XYZ"  # those that show the stage's position
        self._relative, self._feed = False, 0.0
        self._held_target = 0.0
        self._held_lines: list[str] = []
        self._status_wanted = False
        self._outbox: list[str] = []

    def inject_stall(self, role: str) -> None:
        """GRBL has no encoder, so it notices an obstacle only where that trips a limit switch."""
        self.stage.jam()

    def inject_reset(self, role: str) -> None:
        self.stage.lose_home()
        self.origin, self.mode, self._outbox = self.stage.position, "Idle", []
        if self.settings[22]:
            self.mode = "Alarm"
        self._restart()

    inject_unhomed = inject_reset

    def inject_autoreset(self, role: str) -> None:
        """From now on each new connection resets the board, as DTR does on an Arduino."""
        self.resets_on_open = True

    def greeting(self) -> bytes:
        if not self.resets_on_open:
            return b""
        self.inject_reset(self.role)
        return self.unprompted()

    def split(self, received: bytes, *, quiet: bool) -> tuple[list[bytes], bytes]:
        """Real-time bytes count even inside a line. CR and LF each end one, which keeps its LF here."""
        messages, line, start = [], b"", 0
        for match in _MESSAGE.finditer(received):
            line, start = line + received[start : match.start()], match.end()
            if match[0] in b"\r\n":
                messages.append(line + b"\n")
            else:
                messages.append(match[0])
            if match[0] in b"\r\n\x18":
                line = b""
        return messages, line + received[start:]

    def unprompted(self) -> bytes:
        self._advance()
        lines, self._outbox = self._outbox, []
        return "".join(f"{line}\r\n" for line in lines).encode()

    def respond(self, message: str) -> bytes:
        if message == "\x18":
            self._soft_reset()
        elif self.mode == "Home":
            self._status_wanted |= message == "?"
        elif self.mode == "Locked":
            pass
        elif message.endswith("\n"):
            self._take_line(message)
        else:
            self._real_time(message)
        return self.unprompted()

    def _take_line(self, line: str) -> None:
        if self.mode == "Hold":
            self._held_lines.append(line)
            return
        try:
            self._run("".join(line.upper().split()))
        except Refused as refusal:
            self._outbox.append(f"error:{refusal}")
        else:
            self._outbox += ["ok"] * (self.mode not in ("Home", "Locked"))

    def _advance(self) -> None:
        if self.stage.stalled:
            self.stage.stalled = False
            self.stage.lose_home()
            self._lock(1)
        elif self.mode in ("Jog", "Run", "Home") and not self.stage.moving:
            if self.mode == "Home":
                self.origin = 0.0
                self._outbox += [self._status()] * self._status_wanted + ["ok"]
            self.mode = "Idle"

    def _lock(self, alarm: int) -> None:
        self.mode = "Locked"
        self._outbox += [f"ALARM:{alarm}", "[MSG:Reset to continue]"]

    def _soft_reset(self) -> None:
        if self.stage.moving:
            self._outbox.append("ALARM:6" if self.mode == "Home" else "ALARM:3")
            self.stage.lose_home()
            self.mode = "Alarm"
        self.mode = "Alarm" if self.mode in ("Alarm", "Locked") else "Idle"
        self._restart()

    def _restart(self) -> None:
        self.tool, self._relative, self._feed, self._held_lines = 0, False, 0.0, []
        self._outbox += BANNER + [LOCKED] * (self.mode == "Alarm")

    def _real_time(self, byte: str) -> None:
        if byte == "?":
            self._outbox.append(self._status())
        elif byte in "!\x85" and self.mode == "Jog":
            self.stage.brake()
        elif byte == "!" and self.mode in ("Idle", "Run"):
            self.mode, self._held_target = "Hold", self.stage.target
            self.stage.brake()
        elif byte == "~" and self.mode == "Hold":
            self.mode = "Run"
            self.stage.move_to(self._held_target)
            while self._held_lines:
                self._take_line(self._held_lines.pop(0))

    def _status(self) -> str:
        state = f"Hold:{self.stage.moving:d}" if self.mode == "Hold" else self.mode
        steps = round((self.stage.position - self.origin) * self.settings[100])
        frame = "MPos" if int(self.settings[10]) & 1 else "WPos"
        feed = self.stage.speed * 60 * self.stage.moving
        positions = (steps / self.settings[100] if axis in self._axes else 0 for axis in "XYZ")
        return f"<{state}|{frame}:{','.join(f'{at:.3f}' for at in positions)}|FS:{feed:.0f},0>"

    def _run(self, line: str) -> None:
        if len(line) > LONGEST_LINE:
            raise Refused(11)
        if line.startswith("$"):
            self._system(line[1:])
        elif line and self.mode in ("Alarm", "Jog"):
            raise Refused(9)
        elif line:
            self._g_code(line, jog=False)

    def _system(self, command: str) -> None:
        if command == "G":
            distance = "G91" if self._relative else "G90"
            self._outbox.append(f"[GC:G0 G54 G17 G21 {distance} G94 M5 M9 T{self.tool} F{self._feed:g} S0]")
        elif command == "X":
            if self.mode == "Alarm":
                self.mode = "Idle"
                self._outbox.append("[MSG:Caution: Unlocked]")
        elif command.startswith("J="):
            if self.mode not in ("Idle", "Jog"):
                raise Refused(8)
            self._g_code(command[2:], jog=True)
        elif command == "$" and self.mode != "Run":
            self._outbox += [
                f"${n}={v:.3f}" if n >= 100 else f"${n}={v:.0f}" for n, v in self.settings.items()
            ]
        elif self.mode not in ("Idle", "Alarm"):
            raise Refused(8)
        elif command == "I":
            self._outbox += [f"[VER:1.1h.20190825:{SERIAL_NUMBER}]", "[OPT:V,15,128]"]
        elif command == "H":
            if not self.settings[22]:
                raise Refused(5)
            self.mode, self._status_wanted = "Home", False
            self.stage.home()
        elif (match := re.fullmatch(r"([0-9]+)=([0-9]+\.?[0-9]*)", command)) and int(
            match[1]
        ) in self.settings:
            self.settings[int(match[1])] = float(match[2])
        else:
            raise Refused(3)

    def _g_code(self, line: str, *, jog: bool) -> None:
        if _WORD.sub("", line):
            raise Refused(2 if line[:1].isalpha() else 1)
        pairs = [(letter, float(value)) for letter, value in _WORD.findall(line)]
        words, codes = dict(pairs), {value for letter, value in pairs if letter == "G"}
        if words.keys() - set("GXYZF" if jog else "GXYZFT") or codes - {21, 53, 90, 91} - (
            set() if jog else {0, 1}
        ):
            raise Refused(16 if jog else 20)
        relative = 91 in codes or (self._relative and 90 not in codes)
        feed = words.get("F", 0.0 if jog else self._feed)
        if feed <= 0 and (jog or 1 in codes):
            raise Refused(22)
        if not jog:
            self._relative, self._feed, self.tool = relative, feed, int(words.get("T", self.tool))
        if axis := next((axis for axis in "XYZ" if axis in words), ""):
            self._axes = axis
            target = words[axis] + (self.stage.target - self.origin) * (relative and 53 not in codes)
            self._move(target, self.settings[110] if 0 in codes or not feed else feed, jog=jog)

    def _move(self, target: float, feed: float, *, jog: bool) -> None:
        if self.settings[20] and not -self.settings[130] <= target <= 0:
            if jog:
                raise Refused(15)
            self._lock(2)
            return
        target = self.origin + round(target * self.settings[100]) / self.settings[100]
        if not (self.stage.moving and target == self.stage.target):
            self.stage.speed = max(min(feed, self.settings[110]) / 60, LEAST_STEP_RATE / self.settings[100])
            self.mode = "Jog" if jog else "Run"
            self.stage.move_to(target)


EMULATOR = Grbl

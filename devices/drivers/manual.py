"""Devices without remote control: a laser that is only listed in the run, and a rail turned by hand."""

import builtins
import inspect
import math
import os
import select
import sys
import threading
import time
from collections.abc import Callable, Iterable
from concurrent import futures
from typing import Any, NoReturn

from ophyd import Component
from ophyd.status import Status

from labctl.analysis.errors import InputError, InstrumentError
from labctl.devices import replies
from labctl.devices.roles.instrument import Instrument, Problem
from labctl.devices.roles.laser import Laser
from labctl.devices.roles.rail import Rail
from labctl.devices.roles.signals import Reading, Setting, Value
from labctl.devices.roles.stage_state import Fix
from labctl.devices.wire.link import Framing, Link, LinkError

POLL_SECONDS = 0.05  # real time: a person does not run on the bench's clock
LIKELY_TYPO = 5.0  # degrees of the horn between the angle asked for and the one typed


class _NoLink(Link):
    def _open(self) -> None:
        """There is nothing to open."""

    def _close(self) -> None:
        """There is nothing to close."""

    def _send(self, data: bytes) -> None:
        raise LinkError("a manual device has no port")

    def _receive(self, most: int, stop: bytes | None, timeout: float) -> bytes:
        raise LinkError("a manual device has no port")


class _Manual(Instrument):
    def __init__(self, address: str = "", **kwargs: Any) -> None:
        # An address may be left over from another driver. It is neither opened nor claimed.
        kwargs["channel"] = 1
        super().__init__("", **kwargs)

    def _make_link(self, framing: Framing, timeout: float) -> Link:
        return _NoLink("", framing, timeout)

    def _identify(self) -> str:
        return "manual"

    def _read_fault(self) -> str:
        return ""

    def _refuse(self, *values: Any, **named: Any) -> NoReturn:
        raise InputError(
            f"{self.name} is a manual device, which labctl can neither read nor drive. "
            f"Do this by hand, or change {self.key('driver')}."
        )


class ManualLaser(_Manual, Laser):
    """A run records its state as unknown, and none of its readings."""

    state = Component(Value, value="unknown", kind="normal")
    emission = Component(Reading, value=False, kind="omitted")
    locked = Component(Reading, value=False, kind="omitted")
    current = Component(Setting, units="A", kind="omitted")
    piezo = Component(Setting, units="V", kind="omitted")

    _read_emission = _read_locked = _read_current = _read_piezo = _Manual._refuse
    _read_enabled = _read_lock_enabled = _Manual._refuse
    _check_current = _check_piezo = _check_enabled = _check_lock_enabled = _Manual._refuse

    def _problems(self) -> list[Problem]:
        text = "is manual, so it cannot be verified. See for yourself that it is on and stays locked."
        return [Problem(text, fatal=False)]

    def _wait_for_recovery(self) -> None:
        """Do not wait: this laser reports no faults."""


class ManualRail(_Manual, Rail):
    """Asks for each angle on stderr. Its angle is NaN while nobody has confirmed one."""

    can_fly = False

    def __init__(self, address: str = "", **kwargs: Any) -> None:
        # A scale is read at the horn, so there is no backlash to run up against.
        super().__init__(address, **kwargs | {"approach": 0.0})
        self._angle = math.nan

    def check_path(self, start: float, angles: Iterable[float]) -> None:
        angles = list(angles)
        super().check_path(angles[0] if math.isnan(start) and angles else start, angles)

    def depart(self, angle: float, speed: float) -> Status:
        self._refuse()

    def fix(self) -> Fix:
        self._refuse()

    def arrive(self, *, settle: bool = False) -> Status:
        self._refuse()

    def home(self) -> Status:
        raise InputError(f"{self.name} is turned by hand, so it needs no homing.")

    def _read_angle(self) -> float:
        return self._angle

    def _problems(self) -> list[Problem]:
        return [Problem("is turned by hand, so its angles are what you confirm or type.", fatal=False)]

    def _depart(self, angle: float, speed: float) -> None:
        if angle != self._target:
            self.check_path(self._angle, [angle])
            self._angle, self._target = math.nan, None
            self._angle, self._target = self._ask_for(angle), angle

    def _arrive(self) -> None:
        """Do not wait: the user has already confirmed the angle."""

    def _make_safe(self) -> None:
        self._target = None  # the horn may be touched during a pause

    def _ask_for(self, angle: float) -> float:
        scale = self._to_stage(angle)
        where = f"{angle:g} deg" + (f" ({scale:g} on its scale)" if scale != angle else "")
        arcs = "".join(f", keeping out of {low:g} to {high:g} deg" for low, high in self.keep_out)
        prompt = f"Turn {self.name} to {where}{arcs}. Then press Enter, or type what the scale reads."
        doubted = None
        while text := self._answer(prompt).strip():
            try:
                read = self._to_angle(
                    replies.number(text.removesuffix("deg").removesuffix("\N{DEGREE SIGN}"))
                )
                self.check_value(read)
            except LinkError:
                complaint = f"{text[:40]!r} is no angle. Type a number such as {scale + 0.1:g}."
            except InputError as error:
                complaint = str(error)
            else:
                if abs(read - angle) <= LIKELY_TYPO or read == doubted:
                    return read
                complaint, doubted = f"{text} is far from {scale:g}. If it is right, type it again.", read
            print(complaint, file=sys.stderr)
        return angle

    def _answer(self, prompt: str) -> str:
        print(prompt, file=sys.stderr, flush=True)
        try:
            return _KEYBOARD.read_line(self.sleep)
        except (EOFError, OSError, ValueError, RuntimeError, KeyboardInterrupt) as error:
            time.sleep(2 * POLL_SECONDS)  # on Windows Ctrl-C looks the same, and its stop is on the way
            self.sleep()
            raise InstrumentError(
                f"{self.name}: is turned by hand, but standard input is closed, so nobody can confirm an "
                f"angle. Run this in a terminal or a notebook, or change {self.key('driver')}."
            ) from error


class _Keyboard:
    """Reads a line in a way that a stop can end. `checkpoint` raises when it should."""

    def __init__(self) -> None:
        self._pending: futures.Future[str] | None = None
        self._one_at_a_time = threading.Lock()

    def read_line(self, checkpoint: Callable[[], None]) -> str:
        with self._one_at_a_time:
            descriptor = _selectable_stdin()
            return self._from_input(checkpoint) if descriptor is None else _from_file(descriptor, checkpoint)

    def _from_input(self, checkpoint: Callable[[], None]) -> str:
        # A call of input() cannot be taken back. One that a stop has left waiting serves the next prompt.
        if self._pending is None or self._pending.done():
            self._pending = futures.Future()
            threading.Thread(target=_call_input, args=(self._pending,), daemon=True).start()
        while not futures.wait([self._pending], POLL_SECONDS).done:
            checkpoint()
        return self._pending.result()


def _selectable_stdin() -> int | None:
    """None on Windows, in a notebook, and wherever else stdin is no plain file."""
    if sys.platform == "win32" or not inspect.isbuiltin(builtins.input):
        return None
    try:
        return int(sys.stdin.fileno())
    except (AttributeError, OSError, ValueError):
        return None


def _from_file(descriptor: int, checkpoint: Callable[[], None]) -> str:
    line = b""
    while not line.endswith(b"\n"):
        checkpoint()
        if select.select([descriptor], [], [], POLL_SECONDS)[0]:
            if not (byte := os.read(descriptor, 1)):  # never ahead, so the next line is the next reader's
                raise EOFError
            line += byte
    return line.decode(errors="replace")


def _call_input(answer: futures.Future[str]) -> None:
    try:
        answer.set_result(input())
    except BaseException as error:
        answer.set_exception(error)


_KEYBOARD = _Keyboard()
DRIVERS = [ManualLaser, ManualRail]

"""Toptica DLC pro, through its command line. `channel` is the laser head."""

import logging
import math

from ophyd import Component

from labctl.analysis.errors import InputError, InstrumentError
from labctl.devices import replies
from labctl.devices.roles.instrument import Problem
from labctl.devices.roles.laser import Laser
from labctl.devices.roles.signals import Reading
from labctl.devices.wire.link import Framing

log = logging.getLogger("labctl")
LOCKED = 5
COMMAND_PORT = 1998
ECHO_OFF_AND_CANCEL = b"\x12\x03"
MOST_STRAY_PROMPTS = 5


class TopticaDlcPro(Laser):
    # Offsets and analogue inputs add to `current`, which is the setting.
    actual_current = Component(Reading, units="A", kind="config")

    framing = Framing(read_end=b"\n> ")
    models = r"^Toptica"
    channels = 4

    def _greet(self) -> None:
        if "::" not in self.address and not self.address.endswith(f":{COMMAND_PORT}"):
            self.link.write_bytes(ECHO_OFF_AND_CANCEL)
        # A serial line may hold old prompts. The network has a welcome, which pyserial may have thrown
        # away. A reply that is text marks the end of either.
        self.link.write("(param-ref 'serial-number)")
        if not any(self.link.read().endswith('"') for _ in range(MOST_STRAY_PROMPTS)):
            raise replies.garbled("", "a serial number")

    def _identify(self) -> str:
        kind, serial, firmware = (self._text(name) for name in ("system-type", "serial-number", "fw-ver"))
        return f"Toptica {kind}, serial {serial}, firmware {firmware}"

    def _learn(self) -> None:
        self.current_limit = self._number("dl:cc:current-clip") / 1000
        self.piezo_range = (self._number("dl:pc:voltage-min"), self._number("dl:pc:voltage-max"))

    def _read_emission(self) -> bool:
        return self._boolean(self._head("emission"))

    def _read_locked(self) -> bool:
        # A head without the lock option has no such parameter.
        reply = self.link.query(f"(param-ref '{self._head('dl:lock:state')})")
        return not reply.startswith("Error:") and replies.integer(reply) == LOCKED

    def _read_current(self) -> float:
        return self._number("dl:cc:current-set") / 1000

    def _read_actual_current(self) -> float:
        return self._number("dl:cc:current-act") / 1000

    def _diode_current(self) -> float:
        return max(self._read_current(), self._read_actual_current())  # the latter is 0 while it is off

    def _check_current(self, value: float) -> None:
        super()._check_current(value)
        if math.isinf(self.max_current):
            return
        offset = self.attempt(lambda: self._diode_current() - self._read_current())
        if value + offset > self.max_current and offset > self.current.resolution:
            raise InputError(
                f"{self.name}.current: with the controller's offsets the diode would get "
                f"{value + offset:g} A, above {self.key('max_current')}. Choose a lower current."
            )

    def _write_current(self, amperes: float) -> None:
        self._set("dl:cc:current-set", f"{amperes * 1000:.4f}")

    def _read_piezo(self) -> float:
        return self._number("dl:pc:voltage-set")

    def _write_piezo(self, volts: float) -> None:
        self._set("dl:pc:voltage-set", f"{volts:.6f}")

    def _check_piezo(self, value: float) -> None:
        super()._check_piezo(value)
        if math.isinf(self.max_current):
            return
        if (current := self.attempt(lambda: self._current_at(value))) > self.max_current:
            raise InputError(
                f"{self.name}.piezo: at {value:g} V, feed-forward takes the current to {current:g} A, above "
                f"{self.key('max_current')}. Scan less far, or switch feed-forward off."
            )

    def _current_at(self, volts: float) -> float:
        """The diode current that feed-forward would give at this piezo voltage; 0 if it is off."""
        if not self._is_on("dl:cc:feedforward-enabled"):
            return 0.0
        amperes_per_volt = self._number("dl:cc:feedforward-factor") / 1000
        return self._diode_current() + amperes_per_volt * (volts - self._read_piezo())

    def _read_enabled(self) -> bool:
        return self._boolean(self._head("dl:cc:enabled"))

    def _write_enabled(self, on: bool) -> None:
        self._set("dl:cc:enabled", "#t" if on else "#f")

    def _read_lock_enabled(self) -> bool:
        return self._boolean(self._head("dl:lock:lock-enabled"))

    def _write_lock_enabled(self, on: bool) -> None:
        self._set("dl:lock:lock-enabled", "#t" if on else "#f")

    def _before_unlocking(self) -> None:
        if not self._is_on("dl:lock:lock-without-lockpoint"):
            log.warning(
                f"{self.name}: its controller locks only at a selected lock point, so you may have to lock "
                'it by hand after the scan. Switch on "lock without lockpoint" to let labctl do that.'
            )

    def _read_fault(self) -> str:
        if fault := super()._read_fault():
            return fault
        known_locked = self.needs_lock and self._before_scan is None
        if not known_locked and self._is_on("scan:enabled") and not self._read_locked():
            return "is sweeping its frequency by itself. Switch off the scan on its controller."
        return ""

    def _why_dark(self) -> str:
        if self._boolean("interlock-open"):
            return "Close its interlock."
        if self._boolean("frontkey-locked"):
            return "Turn its key."
        return "Enable its current and press the emission button."

    def _problems(self) -> list[Problem]:
        problems = super()._problems()
        if replies.integer(self._get("system-health")):
            problems.append(
                Problem(f"reports {self._text('system-health-txt')!r}. See its screen.", fatal=False)
            )
        return problems

    def _head(self, parameter: str) -> str:
        return f"laser{self.channel}:{parameter}"

    def _number(self, parameter: str) -> float:
        return replies.number(self._get(self._head(parameter)))

    def _boolean(self, parameter: str) -> bool:
        return _truth(self._get(parameter))

    def _is_on(self, parameter: str) -> bool:
        """Read a switch that some laser heads lack."""
        reply = self.link.query(f"(param-ref '{self._head(parameter)})")
        return not reply.startswith("Error:") and _truth(reply)

    def _text(self, parameter: str) -> str:
        reply = self._get(parameter)
        if len(reply) < 2 or reply[0] != '"' or reply[-1] != '"':
            raise replies.garbled(reply, "text in quotes")
        return reply[1:-1]

    def _get(self, parameter: str) -> str:
        return self._evaluate(f"(param-ref '{parameter})")

    def _set(self, parameter: str, value: str) -> None:
        # A positive result is a warning, such as a clipped value, which the read-back then shows.
        result = self._evaluate(f"(param-set! '{self._head(parameter)} {value})")
        if replies.integer(result.rpartition("\n")[2]) < 0:
            raise InstrumentError(f"refused {parameter} = {value} with code {result}. Check its user level.")

    def _evaluate(self, expression: str) -> str:
        reply = self.link.query(expression)
        if reply.startswith("Error:"):
            raise InstrumentError(
                f"answers {expression} with {reply!r}. Check {self.key('channel')} and the head's type."
            )
        return reply


def _truth(reply: str) -> bool:
    if reply not in ("#t", "#f"):
        raise replies.garbled(reply, "#t or #f")
    return reply == "#t"


DRIVERS = [TopticaDlcPro]

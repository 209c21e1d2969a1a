"""A Toptica DLC pro's command line, with a diode laser on each channel in use."""

import math
import re
from collections.abc import Mapping

from labctl.sim.bench import SimulatedBench
from labctl.sim.emulator import SERIAL_NUMBER, Emulator
from labctl.sim.sources import Laser

PROMPT = b"\n> "
CURRENT_CLIP = 200.0  # mA
PIEZO_RANGE = (-1.0, 140.0)
CLIPPED = 2
FEED_FORWARD, FEED_FORWARD_FACTOR = "dl:cc:feedforward-enabled", "dl:cc:feedforward-factor"  # mA/V
WITHOUT_LOCKPOINT = "dl:lock:lock-without-lockpoint"
IDLE, LOCKED, RELOCKING = 0, 5, 9
_EXPRESSION = re.compile(r"\((param-ref|param-set!) +'([\w:-]+) *(.*?) *\)")
_HEAD = re.compile(r"laser(\d):(.+)")
_SWITCHES = {"dl:cc:enabled": "enabled", "dl:lock:lock-enabled": "lock_enabled"}

Parameters = dict[str, bool | int | float | str]


class TopticaDlcPro(Emulator):
    faults = ("unlock", "reset", "interlock")

    def __init__(self, bench: SimulatedBench, roles: Mapping[int, str]) -> None:
        super().__init__(bench, roles)
        # Of each head, the settings that the bench does not hold. The scan does not move the light.
        self.settings: dict[int, Parameters] = {
            channel: {
                "scan:enabled": False,
                FEED_FORWARD: False,
                FEED_FORWARD_FACTOR: -0.5,
                WITHOUT_LOCKPOINT: True,
            }
            for channel in roles
        }
        self.current_offset = 0.0  # mA that a diode gets beyond `current-set`, as from an analogue input

    def inject_interlock(self, role: str) -> None:
        self.bench.lasers[role].interlock_open = True

    def inject_unlock(self, role: str) -> None:
        self.bench.lasers[role].lose_lock()

    def inject_reset(self, role: str) -> None:
        laser = self.bench.lasers[role]
        laser.enabled = laser.lock_enabled = False

    def greeting(self) -> bytes:
        return b"DeCoF Command Line\r" + PROMPT

    def split(self, received: bytes, *, quiet: bool) -> tuple[list[bytes], bytes]:
        # Echo is always off, and a cancel acts like a line that holds nothing else.
        return super().split(re.sub(rb"[^\n]*?\x03", b"\x03\n", received.replace(b"\x12", b"")), quiet=quiet)

    def respond(self, message: str) -> bytes:
        return (b"" if message == "\x03" else self._evaluate(message.strip()).encode()) + PROMPT

    def _evaluate(self, expression: str) -> str:
        match = _EXPRESSION.fullmatch(expression)
        if not match:
            return "Error: -1 unknown command"
        verb, name, argument = match.groups()
        laser, parameters = None, self._system()
        settings: Parameters = {}
        if (head := _HEAD.fullmatch(name)) and int(head[1]) in self.roles:
            laser, name = self.bench.lasers[self.roles[int(head[1])]], head[2]
            settings = self.settings[int(head[1])]
            parameters = _head(laser, self.current_offset) | settings
        if name not in parameters:
            return "Error: -3 no such parameter"
        if verb == "param-ref":
            return _literal(parameters[name])
        return _set(laser, settings, name, argument)

    def _system(self) -> Parameters:
        lasers = [self.bench.lasers[role] for role in self.roles.values()]
        return {
            "system-type": "DLCpro",
            "serial-number": SERIAL_NUMBER,
            "fw-ver": "3.3.3",
            "ul": 3,
            "emission": any(laser.emitting for laser in lasers),
            "interlock-open": any(laser.interlock_open for laser in lasers),
            "frontkey-locked": False,
            "system-health": 0,
            "system-health-txt": "OK",
        }


def _head(laser: Laser, current_offset: float) -> Parameters:
    return {
        "emission": laser.emitting,
        "dl:cc:emission": laser.emitting,
        "dl:cc:enabled": laser.enabled,
        "dl:cc:current-set": laser.current * 1000,
        "dl:cc:current-act": (laser.current * 1000 + current_offset) * laser.emitting,
        "dl:cc:current-clip": CURRENT_CLIP,
        "dl:pc:voltage-set": laser.piezo,
        "dl:pc:voltage-act": laser.piezo,
        "dl:pc:voltage-min": PIEZO_RANGE[0],
        "dl:pc:voltage-max": PIEZO_RANGE[1],
        "dl:lock:lock-enabled": laser.lock_enabled,
        "dl:lock:state": LOCKED if laser.locked else RELOCKING if laser.lock_enabled else IDLE,
    }


def _set(laser: Laser | None, settings: Parameters, name: str, argument: str) -> str:
    if isinstance(settings.get(name), bool) and argument in ("#t", "#f"):
        settings[name] = argument == "#t"
        return "0"
    if laser and name in _SWITCHES and argument in ("#t", "#f"):
        if name == "dl:lock:lock-enabled" and argument == "#t" and not laser.lock_enabled:
            if not settings[WITHOUT_LOCKPOINT]:
                laser.relocks_at = math.inf  # until someone selects a lock point on the screen
            elif laser.relocks_at == math.inf:
                laser.relocks_at = -math.inf
        setattr(laser, _SWITCHES[name], argument == "#t")
        return "0"
    if not laser or name not in ("dl:cc:current-set", "dl:pc:voltage-set"):
        return "Error: -11 parameter not settable"
    if not re.fullmatch(r"-?[0-9]+\.?[0-9]*(e-?[0-9]{1,2})?", argument):
        return "Error: -2 invalid argument"
    low, high = (0.0, CURRENT_CLIP) if name == "dl:cc:current-set" else PIEZO_RANGE
    value = min(max(float(argument), low), high)
    if name == "dl:cc:current-set":
        laser.current = value / 1000
    else:
        if settings[FEED_FORWARD]:
            milliamperes = laser.current * 1000 + float(settings[FEED_FORWARD_FACTOR]) * (value - laser.piezo)
            laser.current = min(max(milliamperes, 0.0), CURRENT_CLIP) / 1000
        laser.piezo = value
    return "0" if value == float(argument) else str(CLIPPED)


def _literal(value: bool | int | float | str) -> str:
    if isinstance(value, bool):
        return "#t" if value else "#f"
    return f'"{value}"' if isinstance(value, str) else f"{value:.10g}"


EMULATOR = TopticaDlcPro

"""A Windfreak SynthHD v2: two outputs on one reference, and commands without a terminator."""

import dataclasses
import math
import re
from collections.abc import Mapping

from labctl.sim.bench import SimulatedBench
from labctl.sim.emulator import SERIAL_NUMBER, Emulator
from labctl.sim.sources import Generator

LOCK_SECONDS = 0.01
LEVELLED = (-50.0, 17.0)  # dBm; outside, the calibration fails and the nearest level comes out
LIMITS = {"f": (10.0, 15_000.0), "W": (-70.0, 20.0), "i": (0.1, 1000.0), "C": (0, 1), "x": (0, 2)}
DECIMALS = {"f": 8, "W": 3, "i": 1, "~": 3, "*": 8}
OUTPUT_DEFAULTS = {"f": 1000.0, "W": -20.0, "i": 100.0, "Z": 3.0} | dict.fromkeys("Erh~Aj/", 0.0)
BOX_DEFAULTS = {"x": 1.0, "*": 27.0} | dict.fromkeys("CwcD", 0.0)
# A number ends only at the next command, or when the line falls quiet.
_WHOLE = rb"[pVz+\-eG?]|v\d|[^\d.\s]\?"
_COMMAND = re.compile(rb"(" + _WHOLE + rb")|[^\d.\s]-?[\d.]*")


class _Output:
    def __init__(self, generator: Generator) -> None:
        self.generator = generator
        self.settings = dict(OUTPUT_DEFAULTS)
        self.locks_at = -math.inf
        self.unlocked = self.unlevelled = False

    def update(self) -> None:
        settings, generator = self.settings, self.generator
        generator.frequency = round(settings["f"] * 1e6 / settings["i"]) * settings["i"]
        generator.power = min(max(settings["W"], LEVELLED[0]), LEVELLED[1])
        generator.on = all(settings[switch] for switch in "Erh")


class WindfreakSynthHd(Emulator):
    latency = 0.0004  # for each command of a message
    on_serial_port = True
    faults = ("reset", "unlock", "unlevel")
    hardware, variant = "2.06", "HD"

    def __init__(self, bench: SimulatedBench, roles: Mapping[int, str]) -> None:
        super().__init__(bench, roles)
        self.outputs = [_Output(bench.generators[roles[n]] if n in roles else Generator()) for n in (1, 2)]
        self._by_role = {role: self.outputs[n - 1] for n, role in roles.items() if n in (1, 2)}
        self.eeprom_writes = 0
        self.inject_reset(self.role)
        if len(roles) == 2:
            bench.flaws = dataclasses.replace(bench.flaws, reference_offset=0.0)
        elif bench.generators[self.role].external_reference:
            self.settings |= {"x": 0, "*": 10.0}

    def inject_reset(self, role: str) -> None:
        self.settings = dict(BOX_DEFAULTS)
        for output in self.outputs:
            output.settings = dict(OUTPUT_DEFAULTS)
            output.update()

    def inject_unlock(self, role: str) -> None:
        self._by_role[role].unlocked = True

    def inject_unlevel(self, role: str) -> None:
        self._by_role[role].unlevelled = True

    def split(self, received: bytes, *, quiet: bool) -> tuple[list[bytes], bytes]:
        found = list(_COMMAND.finditer(received))
        unfinished = found and not quiet and not found[-1][1] and found[-1].end() == len(received)
        rest = found.pop()[0] if unfinished else b""
        return [match[0] for match in found], rest

    def respond(self, message: str) -> bytes:
        output = self.outputs[int(self.settings["C"])]
        letter, argument = message[0], message[1:]
        settings = output.settings if letter in output.settings else self.settings
        if letter not in settings:
            self.eeprom_writes += letter == "e"
            reply = self._read_only(output).get(message)
            return b"" if reply is None else f"{reply}\n".encode()
        if argument == "?":
            return f"{settings[letter]:.{DECIMALS.get(letter, 0)}f}\n".encode()
        if re.fullmatch(r"-?(\d+\.?\d*|\.\d+)", argument):
            low, high = LIMITS.get(letter, (0, math.inf))
            before, settings[letter] = settings[letter], min(max(float(argument), low), high)
            if letter in "fE" and settings[letter] != before:
                output.locks_at = self.bench.clock.now() + LOCK_SECONDS
            output.update()
        return b""

    def _read_only(self, output: _Output) -> dict[str, str | None]:
        settled = self.bench.clock.now() >= output.locks_at
        return {
            "p": f"{bool(output.settings['E']) and settled and not output.unlocked:d}",
            "V": f"{output.generator.power == output.settings['W'] and not output.unlevelled:d}",
            "z": "28.625",
            "+": f"WFT SynthHD {SERIAL_NUMBER}",
            "-": "0",
            "v0": "Firmware Version 3.25",
            "v1": f"Hardware Version {self.hardware}",
            "v2": self.variant if self.hardware.startswith("2.") else None,
        }


EMULATOR = WindfreakSynthHd

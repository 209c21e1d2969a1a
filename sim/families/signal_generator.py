"""The base class of the emulated SCPI signal generators."""

import math
from typing import ClassVar

from labctl.sim.sources import Generator
from labctl.sim.wire.scpi_grammar import ScpiEmulator, choice, command, number, switch

UNITS = {"DBM": 0.0, "DBUV": 106.99}  # what each adds to a level in dBm, into 50 ohm
LEVEL = "[:SOURce]:POWer[:LEVel][:IMMediate]"
USER_CORRECTION = 6.0  # dB, in the table that an earlier user has left


class ScpiGenerator(ScpiEmulator):
    """Offsets and the multiplier change what is displayed and commanded, never the actual output.

    A correction and a cap change the actual level, and never what is displayed.
    """

    faults = (*ScpiEmulator.faults, "unlock", "unlevel")
    frequencies: ClassVar[tuple[float, float]]
    levels: ClassVar[tuple[float, float]]
    number_format: ClassVar[str]
    unlocked = unlevelled = False  # a reset does not repair a cable

    @property
    def generator(self) -> Generator:
        return self.bench.generators[self.role]

    def power_up(self) -> None:
        super().power_up()
        self.generator.reset()
        self.unit, self.level_offset, self.frequency_offset = "DBM", 0.0, 0.0
        self.multiplier, self.corrected, self.cap = 1.0, False, math.inf
        self._excess = 0.0  # of the actual level over the one asked for

    @property
    def level(self) -> float:
        """The level asked for, in dBm."""
        return self.generator.power - self._excess

    def radiate(self, level: float) -> None:
        self.generator.power = min(level + USER_CORRECTION * self.corrected, self.cap)
        self._excess = self.generator.power - level

    def level_shift(self) -> float:
        return self.level_offset

    def frequency_shift(self) -> float:
        return self.frequency_offset

    def inject_unlock(self, role: str) -> None:
        self.unlocked = True

    def inject_unlevel(self, role: str) -> None:
        self.unlevelled = True

    def out_of_range(self, value: float, limits: tuple[float, float]) -> float:
        """The value to take in place of this one. Raise to keep the old."""
        raise NotImplementedError

    def _taken(self, text: str, limits: tuple[float, float], shift: float, factor: float = 1.0) -> float:
        shown = number(text, (limits[0] * factor + shift, limits[1] * factor + shift))
        value = round((shown - shift) / factor, 2)
        return value if limits[0] <= value <= limits[1] else self.out_of_range(value, limits)

    def _shown(
        self, text: str, value: float, limits: tuple[float, float], shift: float, factor: float = 1.0
    ) -> str:
        return format((number(text, limits) if text else value) * factor + shift, self.number_format)

    @command("[:SOURce]:FREQuency[:CW]")
    def set_frequency(self, text: str) -> None:
        self.generator.frequency = self._taken(
            text, self.frequencies, self.frequency_shift(), self.multiplier
        )

    @command("[:SOURce]:FREQuency[:CW]?")
    def frequency(self, text: str) -> str:
        return self._shown(
            text, self.generator.frequency, self.frequencies, self.frequency_shift(), self.multiplier
        )

    @command("[:SOURce]:FREQuency:OFFSet")
    def set_frequency_offset(self, text: str) -> None:
        self.frequency_offset = number(text)

    @command("[:SOURce]:FREQuency:OFFSet?")
    def tell_frequency_offset(self, _: str) -> str:
        return format(self.frequency_offset, self.number_format)

    @command("[:SOURce]:FREQuency:MULTiplier")
    def set_multiplier(self, text: str) -> None:
        self.multiplier = number(text) or 1.0

    @command("[:SOURce]:FREQuency:MULTiplier?")
    def tell_multiplier(self, _: str) -> str:
        return format(self.multiplier, self.number_format)

    @command("[:SOURce]:CORRection[:STATe]")
    def set_correction(self, text: str) -> None:
        self.corrected = switch(text)
        self.radiate(self.level)

    @command("[:SOURce]:CORRection[:STATe]?")
    def tell_correction(self, _: str) -> str:
        return f"{self.corrected:d}"

    @command(f"{LEVEL}[:AMPLitude]")
    def set_power(self, text: str) -> None:
        unit = "DBM" if text.upper().endswith("DBM") else self.unit
        self.radiate(self._taken(text, self.levels, self.level_shift() + UNITS[unit]))

    @command(f"{LEVEL}[:AMPLitude]?")
    def power(self, text: str) -> str:
        return self._shown(text, self.level, self.levels, self.level_shift() + UNITS[self.unit])

    @command(f"{LEVEL}:OFFSet")
    def set_level_offset(self, text: str) -> None:
        self.level_offset = number(text)

    @command(f"{LEVEL}:OFFSet?")
    def tell_level_offset(self, _: str) -> str:
        return format(self.level_offset, self.number_format)

    @command(":UNIT:POWer")
    def set_unit(self, text: str) -> None:
        self.unit = choice(text, *UNITS)

    @command(":UNIT:POWer?")
    def tell_unit(self, _: str) -> str:
        return self.unit

    @command(":OUTPut[:STATe]")
    def set_output(self, text: str) -> None:
        self.generator.on = switch(text)

    @command(":OUTPut[:STATe]?")
    def output(self, _: str) -> str:
        return f"{self.generator.on:d}"

    @command("[:SOURce]:ROSCillator:SOURce?")
    def reference(self, _: str) -> str:
        return "EXT" if self.generator.external_reference else "INT"

"""The base class of the emulated SCPI signal generators."""

from typing import ClassVar

from labctl.sim.sources import Generator
from labctl.sim.wire.scpi_grammar import ScpiEmulator, choice, command, number, switch

UNITS = {"DBM": 0.0, "DBUV": 106.99}  # what each adds to a level in dBm, into 50 ohm
LEVEL = "[:SOURce]:POWer[:LEVel][:IMMediate]"


class ScpiGenerator(ScpiEmulator):
    """A SCPI generator. Offsets change the displayed and commanded values, never the actual output."""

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

    def inject_unlock(self, role: str) -> None:
        self.unlocked = True

    def inject_unlevel(self, role: str) -> None:
        self.unlevelled = True

    def out_of_range(self, value: float, limits: tuple[float, float]) -> float:
        """The value to take in place of this one. Raise to keep the old."""
        raise NotImplementedError

    def _taken(self, text: str, limits: tuple[float, float], shift: float) -> float:
        value = round(number(text, (limits[0] + shift, limits[1] + shift)) - shift, 2)
        return value if limits[0] <= value <= limits[1] else self.out_of_range(value, limits)

    def _shown(self, text: str, value: float, limits: tuple[float, float], shift: float) -> str:
        return format((number(text, limits) if text else value) + shift, self.number_format)

    @command("[:SOURce]:FREQuency[:CW]")
    def set_frequency(self, text: str) -> None:
        self.generator.frequency = self._taken(text, self.frequencies, self.frequency_offset)

    @command("[:SOURce]:FREQuency[:CW]?")
    def frequency(self, text: str) -> str:
        return self._shown(text, self.generator.frequency, self.frequencies, self.frequency_offset)

    @command("[:SOURce]:FREQuency:OFFSet")
    def set_frequency_offset(self, text: str) -> None:
        self.frequency_offset = number(text)

    @command(f"{LEVEL}[:AMPLitude]")
    def set_power(self, text: str) -> None:
        unit = "DBM" if text.upper().endswith("DBM") else self.unit
        self.generator.power = self._taken(text, self.levels, self.level_offset + UNITS[unit])

    @command(f"{LEVEL}[:AMPLitude]?")
    def power(self, text: str) -> str:
        return self._shown(text, self.generator.power, self.levels, self.level_offset + UNITS[self.unit])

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

"""A Keysight N5183B with the 20 GHz option and the step attenuator."""

from typing import ClassVar

from labctl.sim.emulator import SERIAL_NUMBER
from labctl.sim.scpi import ScpiEmulator, command, number, switch
from labctl.sim.sources import Generator

FREQUENCIES = (9e3, 20e9)
LEVELS = (-130.0, 19.0)


class KeysightMxg(ScpiEmulator):
    identity = f"Agilent Technologies, N5183B, {SERIAL_NUMBER}, B.01.96"
    inert: ClassVar = {
        ":UNIT:POWer": ("DBM",),
        "[:SOURce]:FREQuency:MODE": ("CW", "FIXed"),
        ":OUTPut:MODulation[:STATe]": ("1", "0"),
        "[:SOURce]:ROSCillator:SOURce:AUTO": ("1", "0"),
    }

    @property
    def generator(self) -> Generator:
        return self.bench.generators[self.role]

    def power_up(self) -> None:
        super().power_up()
        self.generator.reset()
        self.offset = 0.0

    def _clipped(self, value: float, limits: tuple[float, float]) -> float:
        if not limits[0] <= value <= limits[1]:
            side = "upper" if value > limits[1] else "lower"
            self.queue_error(-222, f"Data out of range;value clipped to {side} limit.")
        return round(min(max(value, limits[0]), limits[1]), 2)

    @command("*OPT?")
    def options(self, _: str) -> str:
        return "520,1E1"

    @command("[:SOURce]:FREQuency[:CW]")
    def set_frequency(self, text: str) -> None:
        self.generator.frequency = self._clipped(number(text, FREQUENCIES), FREQUENCIES)

    @command("[:SOURce]:FREQuency[:CW]?")
    def frequency(self, text: str) -> str:
        return f"{number(text, FREQUENCIES) if text else self.generator.frequency:+.13E}"

    @command("[:SOURce]:POWer[:LEVel][:IMMediate][:AMPLitude]")
    def set_power(self, text: str) -> None:
        self.generator.power = self._clipped(number(text, LEVELS) - self.offset, LEVELS)

    @command("[:SOURce]:POWer[:LEVel][:IMMediate][:AMPLitude]?")
    def power(self, text: str) -> str:
        return f"{(number(text, LEVELS) if text else self.generator.power) + self.offset:+.8E}"

    @command("[:SOURce]:POWer[:LEVel][:IMMediate]:OFFSet")
    def set_offset(self, text: str) -> None:
        self.offset = number(text)

    @command(":OUTPut[:STATe]")
    def set_output(self, text: str) -> None:
        self.generator.on = switch(text)

    @command(":OUTPut[:STATe]?")
    def output(self, _: str) -> str:
        return f"{self.generator.on:d}"

    @command("[:SOURce]:ROSCillator:SOURce?")
    def reference(self, _: str) -> str:
        return "EXT" if self.generator.external_reference else "INT"

    @command(":STATus:QUEStionable:CONDition?")
    def condition(self, _: str) -> str:
        return "+0"


EMULATOR = KeysightMxg

"""A Keysight N5183B with the 20 GHz option and the step attenuator."""

import math
from typing import ClassVar

from labctl.sim.emulator import SERIAL_NUMBER
from labctl.sim.families.signal_generator import ScpiGenerator
from labctl.sim.wire.scpi_grammar import command, number, switch

POWER_SUMMARY, FREQUENCY_SUMMARY = 8, 32  # bits of the questionable-data register
RELATIVE_LEVEL, RELATIVE_FREQUENCY = "[:SOURce]:POWer:REFerence:STATe", "[:SOURce]:FREQuency:REFerence:STATe"
REFERENCE_LEVEL, REFERENCE_FREQUENCY = 12.0, 1e6  # what an earlier user has chosen as zero


class KeysightMxg(ScpiGenerator):
    identity = f"Agilent Technologies, N5183B, {SERIAL_NUMBER}, B.01.96"
    frequencies = (9e3, 20e9)
    levels = (-130.0, 19.0)
    number_format = "+.13E"
    inert: ClassVar = {
        "[:SOURce]:FREQuency:MODE": ("CW", "FIXed", "LIST"),
        "[:SOURce]:POWer:MODE": ("FIXed", "LIST"),
        ":OUTPut:MODulation[:STATe]": ("1", "0"),
        "[:SOURce]:ROSCillator:SOURce:AUTO": ("1", "0"),
        RELATIVE_LEVEL: ("0", "1"),
        RELATIVE_FREQUENCY: ("0", "1"),
    }
    tripped = False  # by reverse power
    _present = _latched = 0  # summary bits

    def power_up(self) -> None:
        super().power_up()
        self.user_maximum = self.levels[1]

    def level_shift(self) -> float:
        return super().level_shift() - REFERENCE_LEVEL * int(self.settings[RELATIVE_LEVEL])

    def frequency_shift(self) -> float:
        return super().frequency_shift() - REFERENCE_FREQUENCY * int(self.settings[RELATIVE_FREQUENCY])

    def out_of_range(self, value: float, limits: tuple[float, float]) -> float:
        above = value > limits[1]
        self.queue_error(-222, f"Data out of range;value clipped to {'upper' if above else 'lower'} limit.")
        return limits[above]

    @command("*OPT?", ":DIAGnostic:CPU:INFOrmation:OPTions:DETail?")
    def options(self, _: str) -> str:
        return "520,1E1"

    @command("[:SOURce]:POWer:USER:MAX")
    def set_user_maximum(self, text: str) -> None:
        self.user_maximum = number(text)
        self.enable_user_maximum(self.user_maximum_is_enabled(""))

    @command("[:SOURce]:POWer:USER:MAX?")
    def tell_user_maximum(self, _: str) -> str:
        return format(self.user_maximum, self.number_format)

    @command("[:SOURce]:POWer:USER:ENABle")
    def enable_user_maximum(self, text: str) -> None:
        self.cap = self.user_maximum if switch(text) else math.inf
        self.radiate(self.level)

    @command("[:SOURce]:POWer:USER:ENABle?")
    def user_maximum_is_enabled(self, _: str) -> str:
        return f"{math.isfinite(self.cap):d}"

    @command(":STATus:QUEStionable:POWer:CONDition?")
    def power_condition(self, _: str) -> str:
        return f"{self.tripped + 2 * (self.unlevelled and self.generator.on):+d}"

    @command(":STATus:QUEStionable:FREQuency:CONDition?")
    def frequency_condition(self, _: str) -> str:
        return f"{2 * self.unlocked:+d}"

    @command(":STATus:QUEStionable:CONDition?")
    def summary(self, _: str) -> str:
        """It sums up event registers, which latch the start of a fault until `*CLS`."""
        present = POWER_SUMMARY * bool(int(self.power_condition(""))) + FREQUENCY_SUMMARY * self.unlocked
        self._latched |= present & ~self._present
        self._present = present
        return f"{self._latched:+d}"

    @command("*CLS")
    def clear_status(self, text: str) -> None:
        super().clear_status(text)
        self.summary("")
        self._latched = 0


EMULATOR = KeysightMxg

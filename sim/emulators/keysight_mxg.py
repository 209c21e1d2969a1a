"""A Keysight N5183B with the 20 GHz option and the step attenuator."""

from typing import ClassVar

from labctl.sim.emulator import SERIAL_NUMBER
from labctl.sim.families.signal_generator import ScpiGenerator
from labctl.sim.wire.scpi_grammar import command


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
    }

    def out_of_range(self, value: float, limits: tuple[float, float]) -> float:
        above = value > limits[1]
        self.queue_error(-222, f"Data out of range;value clipped to {'upper' if above else 'lower'} limit.")
        return limits[above]

    @command("*OPT?", ":DIAGnostic:CPU:INFOrmation:OPTions:DETail?")
    def options(self, _: str) -> str:
        return "520,1E1"

    @command(":STATus:QUEStionable:CONDition?")
    def condition(self, _: str) -> str:
        return f"{32 * self.unlocked + 8 * (self.unlevelled and self.generator.on):+d}"


EMULATOR = KeysightMxg

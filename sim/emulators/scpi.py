"""A generator of no particular make. In a dry run it stands in for any that the bench file describes."""

from typing import ClassVar

from labctl.sim.emulator import SERIAL_NUMBER
from labctl.sim.families.signal_generator import ScpiGenerator
from labctl.sim.wire.scpi_grammar import ScpiError, command

# What the driver `scpi` must be told about it, besides its defaults.
OPTIONS = {
    "identity": "labctl,Generator",
    "frequency_range": "9 kHz to 80 GHz",
    "power_range": "-150 dBm to 40 dBm",
    "prepare": ":UNIT:POW DBM; :POW:OFFS 0; :CORR 0; :FREQ:OFFS 0; :FREQ:MULT 1",
    "get_error": ":SYST:ERR?",
    "get_reference": ":ROSC:SOUR?",
    "unlocked": ":ROSC:LOCK? = 0",
    "unlevelled": ":STAT:QUES:POW:COND? & 1",
}


class PlainGenerator(ScpiGenerator):
    identity = f"labctl,Generator,{SERIAL_NUMBER},1"
    frequencies: ClassVar = (1.0, 1e12)  # the description's own ranges are what a dry run rehearses
    levels = (-200.0, 60.0)
    number_format = ".15g"

    def out_of_range(self, value: float, limits: tuple[float, float]) -> float:
        raise ScpiError(-222, "Data out of range")

    @command("[:SOURce]:ROSCillator:LOCKed?")
    def is_locked(self, _: str) -> str:
        return f"{not self.unlocked:d}"

    @command(":STATus:QUEStionable:POWer:CONDition?")
    def power_condition(self, _: str) -> str:
        return f"{self.unlevelled and self.generator.on:d}"


EMULATOR = PlainGenerator

"""Keysight N5173B, N5183B and E8257D signal generators."""

from labctl.devices import replies
from labctl.devices.families.scpi_synthesizer import ScpiSynthesizer

UNLEVELLED, UNLOCKED = 8, 32  # bits of the questionable-data register


class KeysightMxg(ScpiSynthesizer):
    models = r"^(Keysight|Agilent)[^,]*,(N51[78]\d|E8257D)"

    def _carrier_commands(self) -> tuple[list[str], list[str]]:
        return [":FREQ:MODE CW"], [":OUTP:MOD OFF", ":POW:MODE FIX", ":FREQ:OFFS 0"]

    def _condition_query(self) -> str:
        return ":STAT:QUES:COND?"

    def _explain(self, condition: str) -> str:
        bits = replies.integer(condition)
        if bits & UNLOCKED:
            return "its frequency is unlocked. Check the 10 MHz reference."
        if bits & UNLEVELLED:
            return "its output is unlevelled. Lower the level, and check the cable to the horn."
        return ""


DRIVERS = [KeysightMxg]

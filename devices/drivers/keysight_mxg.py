"""Keysight N5173B, N5183B, E8257D and E8267D signal generators."""

import math

from labctl.devices import replies
from labctl.devices.families.scpi_synthesizer import ScpiSynthesizer

TRIPPED, UNLEVELLED = 1, 2  # bits of the questionable-power register
CONDITIONS, SUMMARY = (":STAT:QUES:FREQ:COND", ":STAT:QUES:POW:COND"), ":STAT:QUES:COND"
ANY_POWER, ANY_FREQUENCY = 8, 32  # bits of the summary


class KeysightMxg(ScpiSynthesizer):
    models = r"^(Keysight|Agilent)[^,]*,(N51[78]\d|E82[56]7D)"

    def _level_cap(self) -> float:
        if self._has(":POW:USER:ENAB") and replies.boolean(self.link.query(":POW:USER:ENAB?")):
            return replies.number(self.link.query(":POW:USER:MAX?"))
        return math.inf

    def _carrier_commands(self) -> tuple[list[str], list[str]]:
        return [":FREQ:MODE CW"], [":OUTP:MOD OFF", ":POW:MODE FIX"]

    def _condition_queries(self) -> list[str]:
        # The summary is second best: it may show only the start of a fault, until the next *CLS.
        return [f"{header}?" for header in (CONDITIONS if all(map(self._has, CONDITIONS)) else [SUMMARY])]

    def _explain(self, *conditions: str) -> str:
        if len(conditions) == 1:
            summary = replies.integer(conditions[0])
            frequency, power = summary & ANY_FREQUENCY, UNLEVELLED * bool(summary & ANY_POWER)
        else:
            frequency, power = map(replies.integer, conditions)
        if frequency:
            return "its frequency is unlocked. Check the 10 MHz reference."
        if power & TRIPPED:
            return "its reverse-power protection has tripped. Remove what feeds its output, and reset it."
        if power & UNLEVELLED:
            return "its output is unlevelled. Lower the level, and check the cable to the horn."
        return ""


DRIVERS = [KeysightMxg]

"""Rohde & Schwarz SMA, SMB, SMBV, SMF, SMW and SGS signal generators."""

import math

from labctl.analysis.errors import InstrumentError
from labctl.devices import replies
from labctl.devices.families.scpi_synthesizer import RELATIVE_FREQUENCY, RELATIVE_LEVEL, ScpiSynthesizer

VECTOR_MODELS = ("SGS100A", "SMBV100B", "SMW200A")
OLDER_MODELS = ("SMB100A", "SMF100A", "SGS100A")
STATIC_ERRORS = (":SYST:ERR:STAT", ":SYST:SERR")  # the newer spelling, and the older


class RohdeSchwarz(ScpiSynthesizer):
    models = r"^Rohde ?& ?Schwarz,(SMA100B|SMB100[AB]|SMBV100B|SMF100A|SMW200A|SGS100A),"

    def _has(self, header: str) -> bool:
        return header not in (RELATIVE_LEVEL, RELATIVE_FREQUENCY) and super()._has(header)

    def _level_cap(self) -> float:
        return replies.number(self.link.query(":POW:LIM?")) if self._has(":POW:LIM") else math.inf

    def _carrier_commands(self) -> tuple[list[str], list[str]]:
        optional = [":PULM:STAT 0", *[":IQ:STAT 0"] * (self._model in VECTOR_MODELS)]
        if self._model == "SGS100A":  # it has no sweeps and no master switch
            return [], optional
        return [":FREQ:MODE CW", ":POW:MODE CW"], [":MOD:STAT 0", *optional]

    def _condition_queries(self) -> list[str]:
        # The error queue tells of a lost reference once. The list of static errors holds it while it lasts.
        for header in reversed(STATIC_ERRORS) if self._model in OLDER_MODELS else STATIC_ERRORS:
            if self._has(header):
                return [f"{header}?"]
        raise InstrumentError('does not list its static errors. Update its firmware, or use driver = "scpi".')

    def _explain(self, *conditions: str) -> str:
        [condition] = conditions
        entries = condition.strip('"')
        if not entries or replies.integer(entries.partition(",")[0]) == 0:
            return ""
        if "ref" in condition.lower():
            return f"its frequency is unlocked: {condition}. Check the 10 MHz reference."
        return f"reports {condition}. Check the level and the cable to the horn, and see its manual."


DRIVERS = [RohdeSchwarz]

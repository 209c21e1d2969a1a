"""Rohde & Schwarz SMB100A, SMA100B and SGS100A signal generators."""

from labctl.devices import replies
from labctl.devices.families.scpi_synthesizer import ScpiSynthesizer


class RohdeSchwarz(ScpiSynthesizer):
    models = r"^Rohde ?& ?Schwarz,(SMB100A|SMA100B|SGS100A),"

    def _carrier_commands(self) -> tuple[list[str], list[str]]:
        if self._is("SGS100A"):  # it has no sweeps and no master switch
            return [], [":PULM:STAT 0", ":IQ:STAT 0", ":FREQ:OFFS 0"]
        return [":FREQ:MODE CW", ":POW:MODE CW", ":FREQ:OFFS 0"], [":MOD:STAT 0", ":PULM:STAT 0"]

    def _condition_query(self) -> str:
        # The error queue tells of a lost reference once. The list of static errors holds it while it lasts.
        return ":SYST:ERR:STAT?" if self._is("SMA100B") else ":SYST:SERR?"

    def _explain(self, condition: str) -> str:
        entries = condition.strip('"')
        if not entries or replies.integer(entries.partition(",")[0]) == 0:
            return ""
        if "ref" in condition.lower():
            return f"its frequency is unlocked: {condition}. Check the 10 MHz reference."
        return f"reports {condition}. Check the level and the cable to the horn, and see its manual."

    def _is(self, model: str) -> bool:
        return f",{model}," in self.identity.get().upper()


DRIVERS = [RohdeSchwarz]

"""Keysight N5173B and N5183B signal generators."""

from labctl.devices import replies, scpi
from labctl.devices.synthesizer import Synthesizer

UNLEVELLED, UNLOCKED = 8, 32  # bits of the questionable-data register


class KeysightMxg(Synthesizer):
    models = r"^(Keysight|Agilent)[^,]*,N51[78]\d"

    def _identify(self) -> str:
        return scpi.identify(self.link)

    def _learn(self) -> None:
        self.frequency_range = (self._number(":FREQ? MIN"), self._number(":FREQ? MAX"))
        if self._in_dbm():
            self.power_range = (self._number(":POW? MIN"), self._number(":POW? MAX"))

    def _prepare(self) -> None:
        # An offset would make the level at the socket differ from the one that the limit was checked on.
        scpi.command(self.link, ":UNIT:POW DBM;:POW:OFFS 0;:FREQ:MODE CW;:OUTP:MOD OFF")
        self._learn()

    def _read_frequency(self) -> float:
        return self._number(":FREQ?")

    def _write_frequency(self, hertz: float) -> None:
        scpi.command(self.link, f":FREQ {hertz:.3f}")

    def _read_power(self) -> float:
        return self._number(":POW?")

    def _write_power(self, dbm: float) -> None:
        scpi.command(self.link, f":UNIT:POW DBM;:POW:OFFS 0;:POW {dbm:.2f}")

    def _read_output(self) -> bool:
        return replies.boolean(self.link.query(":OUTP?"))

    def _write_output(self, on: bool) -> None:
        replies.boolean(self.link.query(f":OUTP {on:d};*OPC?"))

    def _read_reference(self) -> str:
        return "external" if self.link.query(":ROSC:SOUR?").startswith("EXT") else "internal"

    def _health(self) -> str:
        condition = replies.integer(self.link.query(":STAT:QUES:COND?"))
        if condition & UNLOCKED:
            return "its frequency is unlocked. Check the 10 MHz reference."
        if condition & UNLEVELLED:
            return "its output is unlevelled. Lower the level, and check the cable to the horn."
        errors = scpi.drain_errors(self.link) if self.output.setpoint else []
        return f"reports {'; '.join(errors)}. See its manual." if errors else ""

    def _in_dbm(self) -> bool:
        return self.link.query(":UNIT:POW?").upper() == "DBM"

    def _number(self, query: str) -> float:
        return replies.number(self.link.query(query))


DRIVERS = [KeysightMxg]

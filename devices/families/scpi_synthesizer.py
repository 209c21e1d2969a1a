"""The base class of the drivers for SCPI signal generators."""

from labctl.analysis.errors import InstrumentError
from labctl.devices import replies, scpi
from labctl.devices.roles.instrument import Problem
from labctl.devices.roles.synthesizer import Synthesizer

ERRORS_QUEUED = 4  # a bit of the status byte
# An offset would make the level at the socket differ from the one that the limit was checked on.
TRUE_DBM = ":UNIT:POW DBM;:POW:OFFS 0"


class ScpiSynthesizer(Synthesizer):
    """`power` is the level at the socket, whatever offset the display adds."""

    def _identify(self) -> str:
        return scpi.identify(self.link)

    def _learn(self) -> None:
        unit, *rest = self._ask(
            ":UNIT:POW?", ":FREQ? MIN", ":FREQ? MAX", ":POW? MIN", ":POW? MAX", ":POW:OFFS?"
        )
        lowest, highest, weakest, strongest, offset = map(replies.number, rest)
        self.frequency_range = (lowest, highest)
        if _is_dbm(unit):
            self.power_range = (round(weakest - offset, 2), round(strongest - offset, 2))

    def _prepare(self) -> None:
        required, optional = self._carrier_commands()
        # Options that are not fitted refuse their commands, and then have nothing to switch off.
        # Each goes alone, as a refusal may drop the rest of its line.
        for text in optional:
            self.link.write(text)
        scpi.command(self.link, ";".join([TRUE_DBM, *required]))
        self._learn()

    def _read_frequency(self) -> float:
        return replies.number(self.link.query(":FREQ?"))

    def _write_frequency(self, hertz: float) -> None:
        scpi.command(self.link, f":FREQ {hertz:.2f}")

    def _read_power(self) -> float:
        unit, shown, offset = self._ask(":UNIT:POW?", ":POW?", ":POW:OFFS?")
        if not _is_dbm(unit):
            raise InstrumentError(f"gives its level in {unit}. Set a level first, or select dBm on it.")
        return replies.number(shown) - replies.number(offset)

    def _write_power(self, dbm: float) -> None:
        scpi.command(self.link, f"{TRUE_DBM};:POW {dbm:.2f}")

    def _read_output(self) -> bool:
        return replies.boolean(self.link.query(":OUTP?"))

    def _write_output(self, on: bool) -> None:
        # The error queue is left alone: nothing in it may stand in the way of RF off.
        replies.boolean(self.link.query(f":OUTP {on:d};*OPC?"))

    def _read_reference(self) -> str:
        source = self.link.query(":ROSC:SOUR?")
        if source[:3].upper() not in ("INT", "EXT"):
            raise replies.garbled(source, "INT or EXT")
        return "external" if source[:3].upper() == "EXT" else "internal"

    def _read_fault(self) -> str:
        on, hertz, shown, offset, status, condition = self._ask(
            ":OUTP?", ":FREQ?", ":POW?", ":POW:OFFS?", "*STB?", self._condition_query()
        )
        dbm = replies.number(shown) - replies.number(offset)
        if fault := self._explain(condition) or self._changed(
            replies.boolean(on), replies.number(hertz), dbm
        ):
            return fault
        # Entries from before RF was switched on are someone else's, and a check must not take them away.
        if replies.integer(status) & ERRORS_QUEUED and self.output.setpoint:
            return f"reports {'; '.join(scpi.drain_errors(self.link)) or 'an error'}. See its manual."
        return ""

    def _problems(self) -> list[Problem]:
        if _is_dbm(unit := self.link.query(":UNIT:POW?")):
            return []
        return [Problem(f"gives its level in {unit}, so its range is unchecked. Select dBm.", fatal=False)]

    def _ask(self, *queries: str) -> list[str]:
        """Send all queries in one message. Only the last reply may hold a semicolon."""
        reply = self.link.query(";".join(queries))
        parts = [part.strip() for part in reply.split(";", len(queries) - 1)]
        if len(parts) != len(queries):
            raise replies.garbled(reply, f"{len(queries)} replies")
        return parts

    def _carrier_commands(self) -> tuple[list[str], list[str]]:
        """What selects a plain carrier: the commands that must work, and those that need an option."""
        raise NotImplementedError

    def _condition_query(self) -> str:
        """The query for persistent fault conditions."""
        raise NotImplementedError

    def _explain(self, condition: str) -> str:
        """The fault that the reply to that query shows, and its fix; else empty."""
        raise NotImplementedError


def _is_dbm(unit: str) -> bool:
    if not unit.isalpha():
        raise replies.garbled(unit, "a unit of level")
    return unit.upper() == "DBM"

"""The base class of the drivers for Keysight's and Rohde & Schwarz's signal generators."""

import math
from typing import Any

from labctl.analysis.errors import InstrumentError
from labctl.devices import replies, scpi
from labctl.devices.roles.instrument import Problem
from labctl.devices.roles.synthesizer import Synthesizer
from labctl.devices.wire.link import LinkError

ERRORS_QUEUED = 4  # a bit of the status byte
UNIT, CORRECTION = ":UNIT:POW", ":CORR:STAT"
RELATIVE_LEVEL, RELATIVE_FREQUENCY = ":POW:REF:STAT", ":FREQ:REF:STAT"
# What makes the value at the socket differ from the one that is set, and the setting at which it does not.
TRUE_LEVEL = {UNIT: "DBM", RELATIVE_LEVEL: "0", ":POW:OFFS": "0", CORRECTION: "0"}
TRUE_FREQUENCY = {RELATIVE_FREQUENCY: "0", ":FREQ:OFFS": "0", ":FREQ:MULT": "1"}
NEUTRAL = TRUE_LEVEL | TRUE_FREQUENCY
State = dict[str, str]  # replies, by their query without its "?"


class ScpiSynthesizer(Synthesizer):
    """`frequency` and `power` are those at the socket, whatever the display makes of them."""

    _model = ""
    _switching_off = False

    def __init__(self, address: str, **kwargs: Any) -> None:
        super().__init__(address, **kwargs)
        self._known_headers = {":POW:OFFS": True}
        self._conditions: list[str] = []  # empty until the model has been asked

    def _identify(self) -> str:
        identity = scpi.identify(self.link)
        self._model = identity.split(",")[1].upper()
        return identity

    def _make_safe(self) -> None:
        """RF off waits for no question about the model, since each may cost a timeout or fail."""
        with self.link.lock:
            self._switching_off = True
            try:
                super()._make_safe()
            finally:
                self._switching_off = False
                self._identified &= bool(self._conditions)

    def _learn(self) -> None:
        if self._switching_off:
            self._conditions = []
            return
        self._conditions = self._condition_queries()
        state, limits = self._ask_with(NEUTRAL, ":FREQ? MIN", ":FREQ? MAX", ":POW? MIN", ":POW? MAX")
        if not replies.boolean(state[RELATIVE_FREQUENCY]):
            self.frequency_range = (_hertz(limits[0], state), _hertz(limits[1], state))
        if not _hidden_level(state | {CORRECTION: "0"}):
            self.power_range = (_dbm(limits[2], state), min(_dbm(limits[3], state), self._level_cap()))

    def _prepare(self) -> None:
        required, optional = self._carrier_commands()
        # Options that are not fitted refuse their commands, and then have nothing to switch off.
        # Each goes alone, as a refusal may drop the rest of its line.
        for text in optional:
            self.link.write(text)
        self._drop_correction()
        self._command_with(NEUTRAL, *required)
        self._learn()

    def _read_frequency(self) -> float:
        state, [shown] = self._ask_with(TRUE_FREQUENCY, ":FREQ?")
        if replies.boolean(state[RELATIVE_FREQUENCY]):
            raise InstrumentError("gives its frequency relative to another. Set a frequency first.")
        return _hertz(shown, state)

    def _write_frequency(self, hertz: float) -> None:
        self._command_with(TRUE_FREQUENCY, f":FREQ {hertz:.2f}")

    def _read_power(self) -> float:
        state, [shown] = self._ask_with(TRUE_LEVEL, ":POW?")
        if reason := _hidden_level(state):
            raise InstrumentError(f"{reason}. Set a level first, which puts that right.")
        return _dbm(shown, state)

    def _write_power(self, dbm: float) -> None:
        self._drop_correction()
        self._command_with(TRUE_LEVEL, f":POW {dbm:.2f} DBM")
        if math.isinf(self.power_range[1]):  # it could not be read until now, and a cap is silent
            self._learn()
            self._check_range("power", dbm, "dBm")

    def _drop_correction(self) -> None:
        """RF goes off first: the table may add to the new level, or be holding the old one down."""
        state, [on] = self._ask_with({CORRECTION: "0"}, ":OUTP?")
        if replies.boolean(state[CORRECTION]):
            scpi.command(self.link, f":OUTP 0;{CORRECTION} 0")
            also = ", and RF with it" * replies.boolean(on)
            self.incidents.append(f"{self.name}: a level correction was on, and was switched off{also}")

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
        state, (on, hertz, shown, status, *conditions) = self._ask_with(
            NEUTRAL, ":OUTP?", ":FREQ?", ":POW?", "*STB?", *self._conditions
        )
        if fault := self._explain(*conditions):
            return fault
        if self.output.setpoint and (reason := _hidden_level(state)):
            return f"{reason}. Check for another user, and set the level again."
        if fault := self._changed(replies.boolean(on), _hertz(hertz, state), _dbm(shown, state)):
            return fault
        # Entries from before RF was switched on are someone else's, and a check must not take them away.
        if replies.integer(status) & ERRORS_QUEUED and self.output.setpoint:
            return f"reports {'; '.join(scpi.drain_errors(self.link)) or 'an error'}. See its manual."
        return ""

    def _problems(self) -> list[Problem]:
        if reason := _hidden_level(self._ask_with(TRUE_LEVEL)[0]):
            return [Problem(f"{reason}. A run changes that to plain dBm, and leaves it so.", fatal=False)]
        return []

    def _has(self, header: str) -> bool:
        """Whether this model knows the query."""
        if header not in self._known_headers:
            # Twice, since the first refusal may be a lost reply and someone else's entry in the queue.
            self._known_headers[header] = self._answers(header) or self._answers(header)
        return self._known_headers[header]

    def _answers(self, header: str) -> bool:
        """An unknown query has no reply, but queues a command error (-1xx)."""
        try:
            if self.link.query(f"*OPC?;{header}?").lstrip("+").startswith("1;"):  # *OPC? spares a timeout
                return True
        except LinkError:
            pass
        if any(entry.startswith("-1") for entry in scpi.drain_errors(self.link)):
            return False
        raise LinkError(f"no reply to {header}?")

    def _command_with(self, neutral: State, *commands: str) -> None:
        resets = [f"{header} {value}" for header, value in neutral.items() if self._has(header)]
        scpi.command(self.link, ";".join([*resets, *commands]))

    def _ask_with(self, neutral: State, *queries: str) -> tuple[State, list[str]]:
        """Ask for these settings and the queries in one message. Only the last reply may hold a semicolon."""
        headers = [header for header in neutral if self._has(header)]
        asked = [*(f"{header}?" for header in headers), *queries]
        reply = self.link.query(";".join(asked))
        parts = [part.strip() for part in reply.split(";", len(asked) - 1)]
        if len(parts) != len(asked):
            raise replies.garbled(reply, f"{len(asked)} replies")
        return neutral | dict(zip(headers, parts, strict=False)), parts[len(headers) :]

    def _level_cap(self) -> float:
        """A limit that a user has set on the instrument, in dBm. It may guard something, so it stays."""
        raise NotImplementedError

    def _carrier_commands(self) -> tuple[list[str], list[str]]:
        """What selects a plain carrier: the commands that must work, and those that need an option."""
        raise NotImplementedError

    def _condition_queries(self) -> list[str]:
        """The queries for persistent fault conditions."""
        raise NotImplementedError

    def _explain(self, *conditions: str) -> str:
        """The fault that the replies to those queries show, and its fix; else empty."""
        raise NotImplementedError


def _hertz(shown: str, state: State) -> float:
    if abs(multiplier := replies.number(state[":FREQ:MULT"])) < 1e-6:
        raise replies.garbled(state[":FREQ:MULT"], "a multiplier")
    return (replies.number(shown) - replies.number(state[":FREQ:OFFS"])) / multiplier


def _dbm(shown: str, state: State) -> float:
    return round(replies.number(shown) - replies.number(state[":POW:OFFS"]), 6)


def _hidden_level(state: State) -> str:
    """Why the level at the socket cannot be told from the one that is shown; else empty."""
    if not state[UNIT].isalpha():
        raise replies.garbled(state[UNIT], "a unit of level")
    if state[UNIT].upper() != "DBM":
        return f"gives its level in {state[UNIT]}"
    if replies.boolean(state[CORRECTION]):
        return f"adds a user's correction to its level ({CORRECTION})"
    if replies.boolean(state[RELATIVE_LEVEL]):
        return f"gives its level relative to another ({RELATIVE_LEVEL})"
    return ""

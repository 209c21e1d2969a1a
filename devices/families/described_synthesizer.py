"""The base class of the generators that a bench file describes: `scpi`, `pymeasure` and `qcodes`."""

import contextlib
import math
import re
from collections.abc import Mapping
from typing import Any, ClassVar

from labctl.analysis.errors import InputError, InstrumentError
from labctl.devices import replies
from labctl.devices.families.description import DBM, HERTZ, SECONDS, Description, meaning, unlabelled
from labctl.devices.roles.instrument import Problem
from labctl.devices.roles.synthesizer import Synthesizer

FINEST_STEP = 0.1  # Hz
LEVEL_TOLERANCE = 0.02  # dB
LONGEST_QUEUE = 64
CONDITIONS = {
    "unlocked": "its frequency is unlocked. Check the 10 MHz reference.",
    "unlevelled": "its output is unlevelled. Lower the level, and check the cable to the horn.",
}
NO_OFF = "labctl drives no generator that it cannot switch off and see to be off."
# These say what the generator can give, and not how it is told to.
LIMITS = ("frequency_range", "power_range")


class DescribedSynthesizer(Synthesizer):
    """A subclass implements `_switch` and `_set_level` in place of `_write_output` and `_write_power`.

    Nobody has tested the description, so its RF-off is proved before RF goes on at a working level.
    """

    default_options: ClassVar[Mapping[str, Any]] = {
        "identity": "",
        "get_identity": "*IDN?",
        "frequency_range": "",
        "power_range": "",
        "frequency_unit": "Hz",
        "frequency_resolution": "0.1 Hz",
        "on": None,
        "off": None,
        "prepare": "",
        "wait": "",
        "pause": "0 s",
        "get_error": "",
        "get_reference": "",
        "unlocked": "",
        "unlevelled": "",
    }
    # A slip in one of these must not keep `labctl off` from its work.
    unneeded_for_off: ClassVar[frozenset[str]] = frozenset(default_options).difference(
        ("identity", "get_identity", "on", "off", "pause")
    )
    switch_options: ClassVar[str]  # for messages

    frequency_range = (1.0, math.inf)
    _prepared = _off_is_proved = _off_has_failed = False
    _level_before_trial: float | None = None

    def __init__(self, address: str, *, dry: bool = False, **kwargs: Any) -> None:
        """A `dry` device only has its options checked, and is never used."""
        super().__init__(address, **kwargs)
        self._describe(Description(self.name, self.options))
        if not dry:
            self._load()

    def _load(self) -> None:
        """Import what the description names."""

    def _describe(self, description: Description) -> None:
        """Check the options, with no import and no traffic."""
        self._queries = {
            name: description.command(name) for name in ("get_identity", "wait", "get_error", "get_reference")
        }
        self.frequency_range = (
            description.span("frequency_range", HERTZ, "9 kHz to 20 GHz") or self.frequency_range
        )
        self.power_range = description.span("power_range", DBM, "-110 dBm to 13 dBm") or self.power_range
        self._hertz_in_unit = HERTZ[description.choice("frequency_unit", HERTZ)]
        self.frequency.resolution = max(
            description.measure("frequency_resolution", HERTZ, most="100 Hz"), FINEST_STEP
        )
        self._preparation = description.commands("prepare")
        self._pause = description.measure("pause", SECONDS, most="10 s")
        self._conditions = {name: found for name in CONDITIONS if (found := description.condition(name))}
        on, off = self.options["on"], self.options["off"]
        if (on is None) != (off is None):
            raise InputError(f"{self.key('options')}: give both on and off, or neither.")
        self._given_words = None if on is None else (on, off)
        if (
            self._given_words
            and len({meaning(description.command(name, needed=NO_OFF)) for name in ("on", "off")}) < 2
        ):
            raise description.refusal("off", f"is the same as on. {NO_OFF}")

    def _identify(self) -> str:
        if not self._queries["get_identity"]:
            return "a generator that gives no identity"
        reply, wanted = self.link.query(self._queries["get_identity"]), self.options["identity"]
        if not (reply and reply.isprintable()):
            raise replies.garbled(reply, "an identity")
        identity = ",".join(field.strip() for field in reply.split(","))[:200]
        if not (_holds(identity, wanted) or _holds(reply, wanted)):
            raise InstrumentError(
                f"{self.address} answers as {identity[:80]!r}, and not as {wanted!r}. "
                f"Check {self.key('address')} and {self.key('options.identity')}."
            )
        return identity

    def _prepare(self) -> None:
        was_on = self._read_output()
        if was_on and not self._prepared:  # before a cleared correction or a new level can raise it
            self._switch_off_or_refuse()
            self.incidents.append(f"{self.name}: someone had left RF on, and it was switched off")
            was_on, self._off_is_proved = False, True
        self._errors()
        for text in self._preparation:
            self._send(text)
        self._settle()
        if errors := self._errors():
            self.incidents.append(f"{self.name}: after options.prepare it reports {errors}")
        if not was_on and self._read_output():
            self._switch_off_or_refuse()
            raise InstrumentError(f"{self.key('options.prepare')} switched RF on. Take that command out.")
        self._prepared = True

    def _write_frequency(self, hertz: float) -> None:
        self._errors()
        self._set_frequency(hertz)
        self._confirm(f"{hertz:.12g} Hz")

    def _write_power(self, dbm: float) -> None:
        if self._off_has_failed:
            self._switch_off_or_refuse()
        if not self._prepared and self._preparation:
            self._prepare()
        self._level_before_trial = None
        self._level(dbm)

    def _write_output(self, on: bool) -> None:
        if not on:  # nothing in the error queue may stand in its way
            self._switch(False)
            self.sleep(self._pause)
            return
        if not self._prepared:
            self._prepare()
        if not self._off_is_proved:
            self._prove_off()
        self._switch_on()

    def _prove_off(self) -> None:
        """Only a change from on to off proves it. Where RF is off, that takes a trial at the lowest level."""
        was_on = self._read_output()
        self._switch_off_or_refuse()
        if not was_on:
            if self._level_before_trial is None:
                self._level_before_trial = self._read_power()
            if math.isfinite(self.power_range[0]):
                self._level(self.power_range[0])
            try:
                self._switch_on()
                went_on = self._read_output()
            finally:
                self._switch_off_or_refuse()
            if not went_on:
                raise InstrumentError(f"RF reads off after it was switched on. {self._switch_advice}")
        if (level := self._level_before_trial) is not None:
            self._level(level)
            if abs((actual := self._read_power()) - level) > self.power.resolution:
                raise InstrumentError(
                    f"power reads {actual:g} dBm but was set to {level:g} dBm. Set it again."
                )
        self._level_before_trial, self._off_is_proved = None, True

    def _switch_off_or_refuse(self) -> None:
        try:
            self._errors()
        finally:
            self._write_output(False)
        self._off_has_failed = self._read_output()
        if self._off_has_failed:
            raise InstrumentError(
                f"RF stays on when it is switched off. {self.by_hand}. {self._switch_advice}"
            )
        if errors := self._errors():
            raise InstrumentError(f"refused RF off: {errors}. {self._switch_advice}")

    def _switch_on(self) -> None:
        if (level := self._read_power()) > self.max_power + LEVEL_TOLERANCE:
            raise InstrumentError(
                f"the level is {level:g} dBm, above {self.key('max_power')}, so RF stays off. "
                "Set a lower level first."
            )
        self._errors()
        self._switch(True)
        self._confirm("RF on")

    @property
    def _switch_advice(self) -> str:
        return f"Correct {self.switch_options} in {self.key('options')}."

    def _level(self, dbm: float) -> None:
        self._errors()
        self._set_level(dbm)
        self._confirm(f"{dbm:g} dBm")

    def _confirm(self, what: str) -> None:
        self._settle()
        if errors := self._errors():
            raise InstrumentError(f"refused {what}: {errors}. Check {self.key('options')}.")

    def _settle(self) -> None:
        if self._queries["wait"]:
            replies.boolean(unlabelled(self.link.query(self._queries["wait"])))
        self.sleep(self._pause)

    def _errors(self) -> str:
        """Empty the error queue, if there is one. An entry may be a bare number."""
        entries = []
        for _ in range(LONGEST_QUEUE if self._queries["get_error"] else 0):
            entry = self.link.query(self._queries["get_error"])
            if not (code := re.search(r"[-+]?\d+", entry)) and "no error" not in entry.lower():
                raise replies.garbled(entry, "an entry of the error queue")
            if not code or not code[0].strip("+-0"):
                break
            entries.append(entry)
        return "; ".join(entries)

    def _read_reference(self) -> str:
        if not self._queries["get_reference"]:
            return "unknown"
        source = self.link.query(self._queries["get_reference"])
        if not (match := re.search("INT|EXT", source.upper())):
            raise replies.garbled(source, "INT or EXT")
        return "external" if match[0] == "EXT" else "internal"

    def _health(self) -> str:
        for name, condition in self._conditions.items():
            if condition.holds(self.link.query(condition.query)):
                return CONDITIONS[name]
        # Entries from before RF was switched on are someone else's, and a check must not take them away.
        if self.output.setpoint and (errors := self._errors()):
            return f"reports {errors}. See its manual."
        return ""

    def _problems(self) -> list[Problem]:
        for read in (self._read_frequency, self._read_power, self._read_output, self._read_reference):
            read()
        gaps = {
            "prepare": "modulation stays on, and an offset or a correction can pass max_power",
            "power_range": "RF-off is tried out at the working level, and not at the lowest",
            "unlocked": "a lost reference would go unseen",
        }
        return [
            Problem(f"without options.{name}, {effect}. Add it if you can.", fatal=False)
            for name, effect in gaps.items()
            if not self.options[name]
        ]

    def _send(self, command: str) -> None:
        self.link.write(command)

    def _set_frequency(self, hertz: float) -> None:
        raise NotImplementedError

    def _set_level(self, dbm: float) -> None:
        raise NotImplementedError

    def _switch(self, on: bool) -> None:
        raise NotImplementedError

    def _read_frequency(self) -> float:
        raise NotImplementedError

    def _read_power(self) -> float:
        raise NotImplementedError

    def _read_output(self) -> bool:
        raise NotImplementedError


def _holds(identity: str, wanted: str) -> bool:
    """As plain text, or else as a regular expression."""
    with contextlib.suppress(re.error):
        return wanted.lower() in identity.lower() or bool(re.search(wanted, identity, re.IGNORECASE))
    return False

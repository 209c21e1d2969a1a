"""Reads the options with which a bench file describes a generator, and that generator's replies."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from labctl.analysis.errors import InputError
from labctl.devices import replies

HERTZ = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}
DBM = {"dBm": 1.0}
SECONDS = {"s": 1.0, "ms": 1e-3}
_MEASURE = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([A-Za-z]*)")
_LABEL = re.compile(r"(?!.*err)[a-z:_]+\d?\s*[= :]\s*(?=\S)", re.IGNORECASE)  # as in "FREQ 7e9" or "RF=ON"
_TRUTH = {"1": True, "ON": True, "TRUE": True, "0": False, "OFF": False, "FALSE": False}
_ONE_OR_ZERO = re.compile(r"\+?([01])(\.0*)?(E[-+]?0+)?")


@dataclass(frozen=True)
class Template:
    """A command with a place for one value. `str.format` never sees the user's text."""

    before: str
    after: str
    decimals: int | None  # None keeps all
    sign: str = ""  # "+" writes one before every number

    def text(self, value: float) -> str:
        return f"{value:.15g}" if self.decimals is None else f"{value:{self.sign}.{self.decimals}f}"

    def filled(self, text: str) -> str:
        return f"{self.before}{text}{self.after}"

    @property
    def step(self) -> float:
        return 0.0 if self.decimals is None else 10.0**-self.decimals


@dataclass(frozen=True)
class Condition:
    """A query, and the bits (`&`) or the value (`=`) of its reply that show a fault."""

    query: str
    operator: str
    operand: int

    def holds(self, reply: str) -> bool:
        value = replies.integer(unlabelled(reply))
        return bool(value & self.operand) if self.operator == "&" else value == self.operand


@dataclass(frozen=True)
class Description:
    """One role's options. Each method checks one, and names its key where it does not fit."""

    role: str
    options: Mapping[str, Any]

    def refusal(self, name: str, why: str) -> InputError:
        return InputError(f"instruments.{self.role}.options.{name}: {self.options[name]!r} {why}")

    def command(self, name: str, *, needed: str = "") -> str:
        """`needed` says why it may not be empty."""
        text = str(self.options[name]).strip()
        if needed and not text:
            raise self.refusal(name, f"is empty. {needed}")
        if ";" in text or not (text.isascii() and text.isprintable()):
            raise self.refusal(name, "must be one command, in plain ASCII and without a semicolon.")
        return text

    def commands(self, name: str) -> list[str]:
        texts = [text.strip() for text in re.split(r"[;\n]", self.options[name]) if text.strip()]
        if not all(text.isascii() and text.isprintable() and "?" not in text for text in texts):
            raise self.refusal(name, "must be commands in plain ASCII, with no query among them.")
        return texts

    def template(self, name: str, field: str, example: str) -> Template:
        """`field` is a pattern for what may stand between the braces. It may name `sign` and `decimals`."""
        match = re.fullmatch(rf"([^{{}}]*)\{{0?{field}\}}(?P<after>[^{{}}]*)", self.command(name))
        if not match:
            raise self.refusal(name, f"must hold {example} once, for the value, and no other braces.")
        sign, decimals = map(match.groupdict().get, ("sign", "decimals"))
        return Template(match[1], match["after"], int(decimals) if decimals else None, sign or "")

    def choice(self, name: str, choices: Iterable[str]) -> str:
        if self.options[name] not in choices:
            raise self.refusal(name, f"does not fit. Choose from {', '.join(map(repr, choices))}.")
        return str(self.options[name])

    def measure(self, name: str, units: Mapping[str, float], most: str) -> float:
        value = _measure(self.options[name], units)
        if not 0 <= value <= _measure(most, units):
            raise self.refusal(name, f'does not fit. Give a value with its unit, from 0 to "{most}".')
        return value

    def span(self, name: str, units: Mapping[str, float], example: str) -> tuple[float, float] | None:
        if not self.options[name]:
            return None
        low, _, high = (_measure(text, units) for text in self.options[name].partition(" to "))
        if not -math.inf < low < high < math.inf:
            raise self.refusal(name, f'does not fit. Give both ends with their units, as in "{example}".')
        return low, high

    def condition(self, name: str) -> Condition | None:
        if not (text := self.command(name)):
            return None
        if not (match := re.fullmatch(r"(.*\S) +([&=]) *(\d{1,9})", text)):
            raise self.refusal(name, 'does not fit. Write "QUERY & BITS" or "QUERY = VALUE".')
        return Condition(match[1], match[2], int(match[3]))


def _measure(text: str, units: Mapping[str, float]) -> float:
    match = _MEASURE.fullmatch(text.strip())
    return float(match[1]) * units[match[2]] if match and match[2] in units else math.nan


def unlabelled(reply: str) -> str:
    """A reply without the header that some instruments repeat before the value."""
    label = _LABEL.match(reply)
    return reply[label.end() :] if label else reply


def measured(reply: str, units: Mapping[str, float], bare: float = 1.0) -> float:
    """A reply with one of the units, or with none and then worth `bare`."""
    factors = {"": bare} | {unit.upper(): factor for unit, factor in units.items()}
    match = _MEASURE.fullmatch(unlabelled(reply))
    if not match or match[2].upper() not in factors:
        raise replies.garbled(reply, f"a number in {next(iter(units))}")
    return replies.number(match[1]) * factors[match[2].upper()]


def meaning(word: object) -> bool | str:
    """What a switch's word stands for, so that 1, ON and True are alike."""
    text = str(word).strip().strip('"').upper()
    number = _ONE_OR_ZERO.fullmatch(text)
    return _TRUTH.get(number[1] if number else text, text)


def is_on(reply: object, on: object, off: object) -> bool:
    """The description's own words count first, since a mute is on at 0."""
    states: dict[bool | str, bool] = {meaning(on): True, meaning(off): False}
    if not any(isinstance(word, bool) for word in states):
        states |= {True: True, False: False}
    for word in (meaning(reply), meaning(unlabelled(str(reply)))):
        if word in states:
            return states[word]
    raise replies.garbled(str(reply), f"{on} or {off}")

"""Parses column headings into names and units."""

import math
import re
import unicodedata
from dataclasses import dataclass
from typing import NamedTuple

from labctl.analysis.errors import InputError


class Unit(NamedTuple):
    base: str  # deg, s, V, W, A, Hz, dB, dBm or index
    factor: float = 1.0


def _prefixed(base: str, names: str, factor: float = 1.0) -> dict[str, Unit]:
    # Lower case only, as headers come in either, and nobody here measures megavolts.
    prefixes = {"": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "micro": 1e-6, "n": 1e-9, "p": 1e-12}
    return {
        prefix + name: Unit(base, factor * scale)
        for name in names.split()
        for prefix, scale in prefixes.items()
    }


_UNITS = {
    **dict.fromkeys(["deg", "degs", "degree", "degrees", "grad", "\N{DEGREE SIGN}"], Unit("deg")),
    **_prefixed("deg", "rad radian radians", 180 / math.pi),
    **_prefixed("s", "s sec second seconds"),
    **_prefixed("V", "v volt volts vpk vpeak"),
    **_prefixed("V", "vrms", math.sqrt(2)),
    **_prefixed("V", "vpp", 0.5),
    **_prefixed("W", "w watt watts"),
    **_prefixed("A", "a ampere"),
    **dict.fromkeys(["db", "dbi", "dbd", "dbc", "dbv", "dbmv", "dbuv", "dbw", "dbfs"], Unit("dB")),
    **{prefix + "hz": Unit("Hz", 1e3**power) for power, prefix in enumerate(["", "k", "m", "g"])},
    "hertz": Unit("Hz"),
    "dbm": Unit("dBm"),
    "sequence": Unit("index"),
}
_NO_UNIT = re.compile(r"-*|1|a\.? ?u\.?|arb\.?( ?u(nits?|\.)?)?|norm(\.|ali[sz]ed)?|linear|rel(\.|ative)?")
_BRACKETED = re.compile(r"(.*?)\s*[(\[{]([^()\[\]{}]*)[)\]}]([^()\[\]{}]*)", re.DOTALL)
_LAST_WORD = re.compile(r"(.*?)(?:^|[\s_/,]|(?<=\d)(?=m?V$)|(?=°))([^\s_/,\d]+)", re.DOTALL)
_JOINED_HERTZ = re.compile(r"(.*[a-z])([kKMG]Hz)")
LONGEST_NAME = 200
BENCH_MARK = " bench:"  # in labctl's exports, the bench follows a column's name


def fold(text: str) -> str:
    """Text without the differences of case, spacing and Unicode form that do not change a name."""
    plain = unicodedata.normalize("NFKC", text.replace("\N{MASCULINE ORDINAL INDICATOR}", "°")).casefold()
    return re.sub(r"[\s_]+", " ", plain.replace("\N{GREEK SMALL LETTER MU}", "u")).strip()


def find_unit(text: str) -> Unit | None:
    return _UNITS.get(fold(text).strip("()[]{}. ").removeprefix("in ").replace(" ", ""))


def is_no_unit(cell: str) -> bool:
    """Whether the text says that there is none, as a dash does."""
    return bool(
        _NO_UNIT.fullmatch(
            fold(cell).strip("()[]{} ").replace("\N{EN DASH}", "-").replace("\N{EM DASH}", "-")
        )
    )


def is_unit(cell: str) -> bool:
    return bool(find_unit(cell) or is_no_unit(cell) or re.fullmatch(r"[(\[].*[)\]]", cell))


def given_unit(text: str, option: str, bases: tuple[str, ...]) -> Unit:
    unit = find_unit(text)
    if not unit or unit.base not in bases:
        raise InputError(f"{option} cannot be {text!r}. Give a unit like {' or '.join(bases)}.")
    return unit


@dataclass(frozen=True)
class Heading:
    index: int
    name: str = ""  # as written
    stem: str = ""  # without the unit
    unit_text: str = ""  # empty where the file gives no unit

    @classmethod
    def parse(cls, index: int, name: str, below: str = "") -> "Heading":
        """From a header cell and the cell of a row of units below it."""
        name = " ".join((name or below).partition(BENCH_MARK)[0].split())[:LONGEST_NAME]
        stem, unit = name, ""
        last = _JOINED_HERTZ.fullmatch(name) or _LAST_WORD.fullmatch(name)
        if bracketed := _BRACKETED.fullmatch(name):
            stem, unit = bracketed[1] + bracketed[3], bracketed[2]
        # "Channel A" and "run A" are not currents.
        if last and not find_unit(unit) and find_unit(last[2]) and fold(last[2]) != "a":
            stem, unit = last[1], last[2]
        if below and is_unit(below) and not is_no_unit(below):
            stated, second = find_unit(unit), find_unit(below)
            # Two units that disagree make an unknown one, which the user is then told of.
            unit = f"{unit} or {below}" if stated and second and stated != second else below.strip("()[]")
        return cls(index, name, stem, "" if is_no_unit(unit) else unit)

    @property
    def unit(self) -> Unit | None:
        return find_unit(self.unit_text)

    @property
    def base(self) -> str:
        return self.unit.base if self.unit else ""

    def mentions(self, words: str) -> bool:
        """Whether one of the name's words is among `words`."""
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", self.name)
        return not set(re.findall(r"[^\W\d]+", fold(spaced))).isdisjoint(words.split())

    def __str__(self) -> str:
        return f"column {self.index + 1}" + (f" ({self.name})" if self.name else "")

"""Reads RF levels: those that a user lists, and those that a column's or a file's name states."""

import re
from collections.abc import Iterable

from labctl.analysis.errors import InputError
from labctl.analysis.spectrum import RF_OFF, UNKNOWN_LEVEL, RfLevel

Levels = str | Iterable[str | float | None]

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)"
_VOLTS_PER_METRE = {"v/m": 1.0, "mv/m": 1e-3, "v/cm": 100.0, "mv/cm": 0.1}
_OFF = re.compile(r"(?<![a-z])(?:(?:rf|lo|mw)?off|no[ _-]?(?:rf|lo|mw))(?![a-z])")
# In "scan-10dBm" the dash may be a sign or a hyphen, and in "m10dBm" the letter is a sign.
_IN_A_NAME = re.compile(r"(?:(?<![a-z])(m|minus|neg)[ _]?|([-+]))?(?<![\d.])(\d+(?:[.,p]\d+)?)[ _]?dbm")
_FIELD = re.compile(rf"({_NUMBER}) ?(m?v/c?m)")


def given_levels(levels: Levels) -> list[RfLevel]:
    """From text such as "off,-10dBm,0dBm", or from a list. A bare number is in dBm, and "?" is not known."""
    found = [_given(each) for each in (levels.split(",") if isinstance(levels, str) else levels)]
    require_one_kind(found)
    return found


def require_one_kind(levels: Iterable[RfLevel]) -> None:
    if len({level.dbm is None for level in levels if level.amplitude > 0}) > 1:
        raise InputError("The RF levels mix dBm and fields. Give --levels all in dBm, or all in V/m.")


def _given(level: str | float | None) -> RfLevel:
    text = _plain("off" if level is None else str(level)).strip()
    if text in ("off", "?"):
        return RF_OFF if text == "off" else UNKNOWN_LEVEL
    if (match := re.fullmatch(rf"({_NUMBER}) ?(?:dbm)?", text)) and abs(float(match[1])) < 200:
        return RfLevel.of_dbm(float(match[1]))
    if (match := _FIELD.fullmatch(text)) and float(match[1]) >= 0:
        return _of_field(match)
    raise InputError(
        f"--levels: cannot read {str(level)!r}. Write them like off,-10dBm,0dBm or off,0.5V/m,1.5V/m."
    )


def level_in(name: str) -> RfLevel | None:
    text = _plain(name)
    if match := _IN_A_NAME.search(text):
        size = float(re.sub("[,p]", ".", match[3]))
        return RfLevel.of_dbm(-size if match[1] or match[2] == "-" else size) if size < 200 else None
    if match := _FIELD.search(text):
        return _of_field(match)
    return RF_OFF if _OFF.search(text) else None


def _plain(text: str) -> str:
    return text.casefold().replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")


def _of_field(match: re.Match[str]) -> RfLevel:
    field = abs(float(match[1])) * _VOLTS_PER_METRE[match[2]]
    return RfLevel(field, f"nominal {field:g} V/m") if field else RF_OFF

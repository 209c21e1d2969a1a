"""Parses the numbers in table cells, with either decimal mark, and recognises missing values."""

import math
import re
import unicodedata
from collections.abc import Iterable

from labctl.analysis.errors import InputError

MARKS = {"point": ".", "comma": ","}
_MISSING = re.compile(
    r"|-+|\?|[-+]?(nan|inf(inity)?|∞)|n/?a|n\.a\.|null|none|#(n/?a|nv|(div/0|value|wert|num|zahl|ref|name)[!?])",
    re.IGNORECASE,
)
_GAPS = "\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}'\N{RIGHT SINGLE QUOTATION MARK}"
_PLAIN = str.maketrans(
    dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}", "-") | dict.fromkeys(_GAPS, "'"),
)
_EXPONENT = r"([eE][-+]?[0-9]{1,3})?"
# A lone "1,234" is never taken for thousands: a group counts only beside a decimal mark or another group.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(([0-9]+{decimal}|[0-9]*[{mark}][0-9]+){_EXPONENT}"
        rf"|[1-9][0-9]{{0,2}}(([{group}'][0-9]{{3}})+[{mark}][0-9]+|([{group}][0-9]{{3}}){{2,}}|('[0-9]{{3}})+))"
    )
    for mark, group, decimal in ((".", ",", r"\.?"), (",", ".", ""))
}
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")


def _plain(cell: str) -> str:
    if cell.isascii():
        return cell
    if any(unicodedata.category(character) == "No" for character in cell):  # 10² is not 102
        return cell
    return unicodedata.normalize("NFKC", cell.translate(_PLAIN)).removesuffix("\N{DEGREE SIGN}").rstrip()


def is_number(cell: str) -> bool:
    """Return whether the text is a number, with either decimal mark."""
    plain = _plain(cell)
    return bool(_NUMBER["."].fullmatch(plain) or _NUMBER[","].fullmatch(plain))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(_plain(cell)))


def to_number(cell: str, mark: str) -> float | None:
    """Return the cell's value: NaN if it is marked as missing, and None if it is not a number."""
    plain = _plain(cell)
    if not _NUMBER[mark].fullmatch(plain):
        return math.nan if is_missing(cell) else None
    value = float(plain.replace("," if mark == "." else ".", "").replace("'", "").replace(",", "."))
    return value if math.isfinite(value) else math.nan


def decimal_mark(cells: Iterable[str], separator: str) -> str:
    """The mark that most of the numbers use."""
    votes, doubtful = {".": 0, ",": 0}, {}
    for cell in map(_plain, cells):
        marks = [mark for mark in votes if _NUMBER[mark].fullmatch(cell)]
        if _MAYBE_THOUSANDS.fullmatch(cell):
            doubtful[marks[0]] = cell
        elif len(marks) == 1:
            votes[marks[0]] += 1
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    # Semicolons come from the locales that put points between thousands.
    if example := doubtful.get(",") or (separator == ";" and doubtful.get(".")):
        raise InputError(
            f"{example!r} may have a decimal mark or a thousands separator. "
            "Give --decimal point or --decimal comma."
        )
    return "."

"""Finds a table's first data row, and parses the header rows above it."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from labctl.analysis.errors import InputError
from labctl.analysis.readers.tables.cells import is_missing, is_number
from labctl.analysis.readers.tables.headings import Heading, find_unit, is_no_unit, is_unit
from labctl.analysis.readers.tables.text_file import Row, split

_HOLDS_NUMBER = re.compile(r"(^|[\s<>~≈(])[-+]?[.,]?\d")
_HEADER_ROWS = 4
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average|mittelwert|median|min|max):?", re.I)


@dataclass(frozen=True)
class Layout:
    numeric: tuple[int, ...]  # the columns that hold numbers
    first_line: int  # of the data
    above: tuple[Row, ...]
    header: tuple[Row, ...]  # names and units, where the file has them
    headings: tuple[Heading, ...]

    def is_text(self, row: Row) -> bool:
        """A title, a header or a footer, as opposed to a reading with a bad cell."""
        first = row.cell(self.numeric[0])
        if is_number(first):
            return False
        if not is_missing(first) and not re.search(r"\d", first):
            return True
        cells = [row.cell(index) for index in self.numeric]
        if any(map(is_number, cells)):
            return False
        return not all(map(is_missing, cells)) or not any(cells)


def is_summary(row: Row) -> bool:
    return bool(_SUMMARY.fullmatch(row.cells[0]))


def find_layout(rows: Sequence[Row], separator: str) -> Layout:
    """Find the column headings and the start of the data from the first rows of a file."""
    rows = [row for row in rows if not re.fullmatch(r"[-=_*:+|]{3,}", "".join(row.cells))]
    numeric = _numeric_columns([row for row in rows if not row.comment])
    start = _first_reading(rows, numeric)
    above = rows[:start]
    width = Counter(len(row.cells) for row in rows[start:]).most_common(1)[0][0]
    candidates = [row for row in above if not _is_reading(row, numeric) and not _is_filler(row)]
    # Remarks may stand between a header and its data.
    plain = [_fitted(row, width, separator) for row in candidates if not row.comment][-_HEADER_ROWS:]
    remarks = [_fitted(row, width, separator) for row in candidates if row.comment][-2:]
    names, units = _header_with_units(plain, numeric)
    if not names and not units:
        names, units = _header(remarks, numeric)
    width = max(width, numeric[-1] + 1, len(names.cells) if names else 0)
    headings = tuple(
        Heading.parse(index, names.cell(index) if names else "", units.cell(index) if units else "")
        for index in range(width)
    )
    return Layout(numeric, rows[start].line, tuple(above), tuple(filter(None, (names, units))), headings)


def _numeric_columns(rows: Sequence[Row]) -> tuple[int, ...]:
    found = [[index for index, cell in enumerate(row.cells) if is_number(cell)] for row in rows[-200:]]
    found = [columns for columns in found if columns]
    if not found:
        raise InputError(
            "it has no rows of numbers. Check that the export finished, and that units stand in the header "
            "and not in the cells; --separator and --encoding say how to read it."
        )
    found = found[len(found) // 2 :]
    counts = Counter(index for columns in found for index in columns)
    most = max(counts.values())
    return tuple(sorted(index for index, count in counts.items() if 2 * count >= most))


def _is_reading(row: Row, numeric: Sequence[int]) -> bool:
    """A reading with an empty or a spoilt cell is still one, and must not pass for a header."""
    cells = [row.cell(index) for index in numeric]
    return any(map(is_number, cells)) and all(
        is_number(cell) or is_missing(cell) or _HOLDS_NUMBER.search(cell) for cell in cells
    )


def _first_reading(rows: Sequence[Row], numeric: Sequence[int]) -> int:
    readings = [index for index, row in enumerate(rows) if not row.comment and _is_reading(row, numeric)]
    if not readings:
        raise InputError("no row has numbers in all its numeric columns. Keep one table in the file.")
    # A number or two among the settings, with the header below them, are not the table yet.
    for count, (earlier, later) in enumerate(itertools.pairwise(readings[:3]), 1):
        between = [row for row in rows[earlier + 1 : later] if not row.comment]
        if len(readings) > 2 * count and any(
            _has_names(row, numeric) and not any(map(is_number, row.cells)) for row in between
        ):
            return later
    return readings[0]


def _fitted(row: Row, width: int, separator: str) -> Row:
    """A header line cut into `width` names, where spaces within names or another separator hid them."""
    if not row.text or (separator != " " and len(row.cells) > 1):
        return row
    text = re.sub(r"^columns?:", "", row.text.strip(), flags=re.IGNORECASE).strip()
    for cells in (
        *(split(text, other) for other in "\t;,"),
        re.split(r"\s{2,}", text),
        re.split(r"(?<![\s/])(?<! in)\s+(?![\s(\[/]|in )", text) if '"' not in text else row.cells,
        re.split(r"(?<=[)\]])\s+", text),
        row.cells,
    ):
        if len(cells) == width:
            return row._replace(cells=cells)
    return row._replace(cells=[text])


def _has_names(row: Row, numeric: Sequence[int]) -> bool:
    cells = [row.cell(index) for index in numeric]
    if any(
        is_number(cell) and not re.fullmatch(r"\d", cell) for cell in cells
    ):  # Keysight's names are digits
        return False
    return all(cells[1:] or cells) or sum(map(bool, cells)) > max(1, len(cells) / 2)


def _is_filler(row: Row) -> bool:
    """Dashes or missing values alone, which name nothing."""
    return all(is_missing(cell) or (is_no_unit(cell) and not is_number(cell)) for cell in row.cells)


def _header_with_units(rows: Sequence[Row], numeric: Sequence[int]) -> tuple[Row | None, Row | None]:
    """Rows of comments or short names may stand below the row that has the units, as in Origin's exports."""
    for end in range(len(rows), 0, -1):
        names, units = _header(rows[:end][-2:], numeric)
        cells = ((names.cell(index), units.cell(index) if units else "") for index in numeric if names)
        known = [bool(Heading.parse(0, *pair).unit) for pair in cells]
        # Higher up, a lone unit is more likely one of a scope's settings.
        if any(known) if end == len(rows) else sum(known) > 1 and known[0]:
            return names, units
    return _header(rows[-2:], numeric)


def _header(rows: Sequence[Row], numeric: Sequence[int]) -> tuple[Row | None, Row | None]:
    """The row of names and the row of units among the last two above the data."""
    if not rows:
        return None, None
    last = rows[-1]
    cells = [cell for index in numeric if (cell := last.cell(index))]
    if len(rows) == 2 and _has_names(rows[0], numeric) and cells:
        known = any(find_unit(cell) or cell[0] in "([" for cell in cells)
        if known and 2 * sum(map(is_unit, cells)) >= len(cells):
            return rows[0], last
    return (last if _has_names(last, numeric) else None), None

"""Splits a spectrum analyser's export into its settings and its blocks of points, whoever made it."""

import math
import re
from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.errors import InputError
from labctl.analysis.readers.tables.cells import is_number, to_number
from labctl.analysis.readers.tables.headings import LONGEST_NAME, Heading, find_unit, fold
from labctl.analysis.readers.tables.table import HEAD_LINES, Table
from labctl.analysis.readers.tables.text_file import Row, split

MOST_POINTS = 2_000_000  # of all traces together
MOST_TRACES = 500

# What the makers call each setting, without case, spaces and punctuation.
_SETTINGS = {
    "x unit": "xaxisunits xaxisunit xunit xunits frequnit horizontalunits",
    "y unit": "yaxisunits yaxisunit yunit yunits dataunit tracedataunit verticalunits",
    "start": "start startfreq startfrequency xstart",
    "stop": "stop stopfreq stopfrequency xstop",
    "centre": "centerfreq centerfrequency centrefrequency frequency measurementfrequency",
    "span": "span spanfreq",
    "bandwidth": "rbw resolutionbandwidth resbw actualrbw",
    "points": "numberofpoints numberpoints numpoints values",
    "detector": "detector tracedetector detection",
    "names": "tracename",
}
_KEYS = {name: key for key, names in _SETTINGS.items() for name in names.split()}
# FieldFox and the N9340B put no separator between these names and their values.
_JOINED = re.compile(r"(freq unit|data unit|trace data:\(unit)[ :]+([^)]*)\)?", re.IGNORECASE)
_TRACE_TITLE = re.compile(r"trace ?(\d+|[a-f]):?")
_OPENS_POINTS = re.compile(rf"data|begin|trace data.*|\[trace\]|{_TRACE_TITLE.pattern}")
_QUANTITY = re.compile(r"([-+.,\d]+(?:[eE][-+]?\d+)?) ?(\w*)")


@dataclass(frozen=True)
class Settings:
    """The cells that follow each known name. A later row replaces an earlier one."""

    cells: Mapping[str, list[str]]

    def updated(self, rows: Iterable[Row]) -> "Settings":
        found = dict(self.cells)
        for row in rows:
            cells = [cell[:LONGEST_NAME] for cell in _cells(row)]
            if joined := _JOINED.fullmatch(cells[0]):
                cells = list(joined.groups())
            for index, cell in enumerate(cells[:8]):
                key = _KEYS.get(re.sub(r"[\W_]", "", cell.lower()))
                if key and any(cells[index + 1 : index + 2]):
                    found[key] = cells[index + 1 :]
            if _TRACE_TITLE.fullmatch(fold(cells[0])):
                found["names"] = [cell.rstrip(":") for cell in cells if _TRACE_TITLE.fullmatch(fold(cell))]
                if len(cells) > 2 and not cells[1] and find_unit(cells[2]):  # Tektronix
                    found["y unit"] = cells[2:]
            elif row.comment and fold(cells[0]) in ("data freq", "data time") and len(cells) > 1:  # FieldFox
                found["names"] = cells[1:]
        return Settings(found)

    def text(self, key: str) -> str:
        return self.cells.get(key, [""])[0]

    def number(self, key: str) -> float:
        """NaN if the file does not give it. Frequencies are in Hz."""
        if not (match := _QUANTITY.fullmatch(self.text(key))):
            return math.nan
        value = to_number(match[1], "," if "," in match[1] else ".")
        unit = find_unit(match[2] or "".join(self.cells[key][1:2]))
        if value is None or (unit and unit.base != "Hz") or not abs(value) < 1e30:
            return math.nan
        return value * (unit.factor if unit else 1)


@dataclass(frozen=True, eq=False)
class Block:
    settings: Settings
    columns: dict[Heading, NDArray[np.float64]]


def _cells(row: Row) -> list[str]:
    """Above a single column of levels, the separator is not known from the numbers."""
    separator = next((each for each in ";\t," if each in row.text), None)
    if separator and any(separator in cell for cell in row.cells) and row.cells == split(row.text, " "):
        return split(row.text, separator)
    return row.cells


def top_settings(table: Table) -> Settings:
    """The settings above the first points, or beside them as in a Tektronix scope's FFT."""
    text = [row for row in table.first_rows[:30] if not is_number(row.cells[0])]
    return Settings({}).updated(
        [*(row for row in table.layout.above if row not in table.layout.header), *text]
    )


def has_blocks(table: Table) -> bool:
    """Whether a line opens the points, as most analysers write one."""
    rows = [*table.layout.above, *table.first_rows[:30]]
    return any(_OPENS_POINTS.fullmatch(fold(_cells(row)[0])) for row in rows)


def with_unit_cells(headings: Iterable[Heading], row: Row) -> list[Heading]:
    """Rigol writes the unit in a cell after each number."""
    return [
        replace(heading, unit_text=cell) if find_unit(cell := row.cell(heading.index + 1)) else heading
        for heading in headings
    ]


def read_blocks(table: Table) -> list[Block]:
    if has_blocks(table):
        blocks = list(_blocks(table))
    else:
        table.most_rows = MOST_POINTS // len(table.numeric)
        headings = with_unit_cells(table.numeric, table.first_rows[0])
        blocks = [Block(top_settings(table), dict(zip(headings, table.numbers(table.numeric), strict=True)))]
    if not blocks:
        raise InputError("it has no rows of plain numbers below its settings. Export it again.")
    for block in blocks:
        count, stated = next(iter(block.columns.values())).size, block.settings.number("points")
        if count < stated:
            raise InputError(f"it has {count:,} of the {stated:,.0f} points that it states. Export it again.")
    return blocks


def _blocks(table: Table) -> Iterator[Block]:
    settings, count, total = Settings({}), 0, 0
    above: list[Row] = []
    headings: list[Heading] = []
    values = array("d")
    table.notes = [note for note in table.notes if not note.startswith("Found no column names")]
    for row in table.every_row():
        if not row.comment and is_number(row.cells[0]) and (headings or _is_point(row)):
            if not headings:
                if count and not any(re.search("trace|freq", fold(" ".join(each.cells))) for each in above):
                    raise InputError(f"line {above[0].line} has text amid the points. Export it again.")
                settings, headings = settings.updated(above), _headings(above, row, table.layout.numeric)
                above, count = [], count + 1
            values.extend(table.number(row, heading) for heading in headings)
            if (total := total + len(headings)) > MOST_POINTS or count > MOST_TRACES:
                raise InputError(
                    f"it is past the limit of {MOST_POINTS:,} numbers or {MOST_TRACES} traces. Export fewer."
                )
        elif not (headings and row.comment):
            if headings:
                yield _block(settings, headings, values)
                headings, values = [], array("d")
            if len(above) < HEAD_LINES:
                above.append(row)
    if headings:
        yield _block(settings, headings, values)


def _is_point(row: Row) -> bool:
    """As opposed to a row of a table of markers."""
    return all(
        not cell or to_number(cell.replace(",", "."), ".") is not None or find_unit(cell)
        for cell in row.cells
    )


def _block(settings: Settings, headings: list[Heading], values: "array[float]") -> Block:
    return Block(settings, dict(zip(headings, np.array(values).reshape(-1, len(headings)).T, strict=True)))


def _headings(above: list[Row], first: Row, numeric: Sequence[int]) -> list[Heading]:
    columns = [index for index, cell in enumerate(first.cells) if is_number(cell) or index in numeric]
    header: list[Row] = []
    for row in reversed(above[-2:]):
        if row.comment or any(map(is_number, _cells(row))) or not all(map(row.cell, columns[1:] or [1])):
            break
        header.insert(0, row)
    if len(header) == 2 and not find_unit(header[1].cell(columns[-1])):
        del header[0]
    parsed = (Heading.parse(index, *[row.cell(index) for row in header] or [""]) for index in columns)
    return with_unit_cells(parsed, first)

"""Finds the columns of a table of angles by frequencies, as antenna ranges save it."""

import itertools
import re
from collections.abc import Sequence

from labctl.analysis.errors import InputError
from labctl.analysis.readers.tables.cells import is_missing, to_number
from labctl.analysis.readers.tables.headings import Heading
from labctl.analysis.readers.tables.table import Table
from labctl.analysis.readers.tables.text_file import Row

_HERTZ = re.compile(r"(?<![\d.,])(\d+(?:[.,p]\d+)?(?:e[-+]?\d{1,2})?)[ _]?([kmg]?)hz", re.IGNORECASE)
_SPLIT = re.compile(r"(?<![^\W_])(\d+)_\d+[ _]?[kmg]?hz", re.IGNORECASE)  # 2_5GHz: 2.5, or number 2 at 5
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_SAME = 1e-3  # two frequencies within this share of each other are one; lengths are off by as much


def frequency_column(
    table: Table, rows: list[Row], frequency: float | None, *, needed: bool
) -> tuple[list[Row], Heading | None]:
    """The rows of readings, and the column for `frequency`. That is None in a table of another kind."""
    stated, header = _stated(table, rows)
    if len(stated) < 2:
        return rows, None
    if rows and header is rows[0]:
        rows = rows[1:]
    if not needed:
        return rows, None
    values = sorted(stated.values())
    listing = ", ".join(f"{value:.10g}" for value in values[:8]) + f", ... {values[-1]:.10g}" * (
        len(values) > 8
    )
    if frequency is None:
        raise InputError(f"it has a column for each frequency: {listing}. Choose one with --frequency.")
    # Plain numbers are in whichever unit makes one of them the frequency asked for.
    corner = re.search(r"([kmg]?)hz", header.cell(0), re.IGNORECASE) if header else None
    scales = [_PREFIXES[corner[1].lower()]] if corner else list(_PREFIXES.values()) if header else [1.0]
    misses = {
        (index, scale): abs(value * scale / frequency - 1)
        for index, value in stated.items()
        for scale in scales
    }
    index, scale = min(misses, key=misses.__getitem__)
    if misses[index, scale] > _SAME:
        raise InputError(
            f"it has no column for {frequency:.10g} Hz, only for {listing}. Give one as --frequency."
        )
    twins = [table.headings[other] for other, value in stated.items() if value == stated[index]]
    if len(twins) > 1:  # such as magnitude and phase
        twins = [each for each in twins if each.base != "deg" and not each.mentions("phase")]
    if len(twins) != 1:
        raise InputError(f"it has several columns for {frequency:.10g} Hz. Name one with --value-column.")
    [chosen] = twins
    table.notes.append(f"Took {chosen} as the readings at {stated[index] * scale / 1e9:.10g} GHz.")
    # The frequency in its name is not the unit of its readings.
    return rows, chosen if chosen.base != "Hz" else Heading(chosen.index, chosen.name, chosen.stem)


def _stated(table: Table, rows: Sequence[Row]) -> tuple[dict[int, float], Row | None]:
    """The frequency of each column that has one, and their row if they are plain numbers and not in Hz."""
    named = {
        heading.index: float(re.sub("[,pP]", ".", found[1])) * _PREFIXES[found[2].lower()]
        for heading in table.numeric
        if (found := _HERTZ.search(heading.name))
    }
    if len({found[1] for heading in table.numeric if (found := _SPLIT.search(heading.name))}) > 1:
        return {}, None
    if len(set(named.values())) > 1:
        return named, None
    first, *others = (heading.index for heading in table.numeric)
    if table.layout.header:
        return {}, None
    # The corner is empty or NaN, which makes the row look like a reading without an angle, or it is a label.
    above = [row for row in table.layout.above[-1:] if to_number(row.cell(first), table.mark) is None]
    for row in [*(row for row in rows[:1] if _has_no_angle(row, first, others, table.mark)), *above]:
        numbers = [to_number(row.cell(index), table.mark) or 0.0 for index in others]
        if all(low < high for low, high in itertools.pairwise([0.0, *numbers])):
            return dict(zip(others, numbers, strict=True)), row
    return {}, None


def _has_no_angle(row: Row, first: int, others: Sequence[int], mark: str) -> bool:
    """A program that saves a plain matrix puts 0 in the corner, beside frequencies in Hz."""
    if to_number(row.cell(first), mark) == 0:
        return all((to_number(row.cell(index), mark) or 0) >= 1e8 for index in others)
    return is_missing(row.cell(first))

"""Reads a table of readings against angle as a `Pattern`."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.errors import InputError, suggest
from labctl.analysis.pattern import Pattern
from labctl.analysis.readers.frequency_columns import frequency_column
from labctl.analysis.readers.pattern_columns import angle_and_value, check_one_sweep, named, sigma_heading
from labctl.analysis.readers.pattern_units import meaning, to_degrees
from labctl.analysis.readers.tables.cells import is_number, to_number
from labctl.analysis.readers.tables.headings import Heading, Unit, fold
from labctl.analysis.readers.tables.table import Dialect, Table
from labctl.analysis.readers.tables.text_file import Row

MOST_BYTES = 50_000_000
MOST_ROWS = 200_000
LARGEST = 1e30  # instruments write 9.9e37 for a reading out of range
_TRUTHS = dict.fromkeys(["true", "wahr", "yes"], True) | dict.fromkeys(["false", "falsch", "no", ""], False)


def read_pattern_table(
    path: Path,
    dialect: Dialect,
    *,
    angle_column: str | int | None,
    value_column: str | int | None,
    sigma_column: str | int | None,
    quantity: str | None,
    angle_unit: str | None,
    value_unit: str | None,
    where: Mapping[str, str],
    frequency: float | None = None,
) -> Pattern:
    table = Table(path, dialect, MOST_BYTES, MOST_ROWS)
    rows, chosen = frequency_column(table, list(table.rows()), frequency, needed=value_column is None)
    for column, wanted in where.items():
        rows = _matching(table, rows, table.column(column, "--where"), str(wanted))
    value_column = chosen.index + 1 if chosen else value_column
    angle, value = angle_and_value(table, rows, angle_column, value_column, first_is_angle=bool(chosen))
    value = chosen or value
    rows, angles, values = _complete(table, rows, angle, value)
    degrees = to_degrees(angles, angle, angle_unit, table.notes)
    check_one_sweep(table, rows, angle, degrees)
    kind, unit = meaning(values, value, quantity, value_unit, table.notes)
    flagged = _flags(table, rows, named(table, "flagged", "clipped"))
    simulated = _flags(table, rows, named(table, "simulated"))
    sigma = sigma_heading(table, value, sigma_column)
    return Pattern(
        angle_deg=degrees,
        value=values * unit.factor,
        quantity=kind,
        unit=unit.base,
        sigma=_sigmas(table, rows, sigma, unit, flagged) if sigma else None,
        averages=_averages(table, rows),
        flagged=flagged,
        swept="signal" if angle.mentions("signal sig") and not angle.mentions("lo") else "lo",
        source=str(path),
        simulated=simulated is not None and bool(simulated.any()),
        assumptions=tuple(table.notes),
    )


def _matching(table: Table, rows: Sequence[Row], heading: Heading, wanted: str) -> list[Row]:
    cells = {row.cell(heading.index) for row in rows}
    number = to_number(wanted, "," if "," in wanted else ".") if is_number(wanted) else None
    same = {
        cell
        for cell in cells
        if fold(cell) == fold(wanted) or (number is not None and to_number(cell, table.mark) == number)
    }
    if not same:
        choices = suggest(wanted, sorted(cell[:40] for cell in cells)[:20])
        raise InputError(f"--where: no row has {wanted!r} in {heading}. {choices}")
    return [row for row in rows if row.cell(heading.index) in same]


def _complete(
    table: Table, rows: Sequence[Row], angle: Heading, value: Heading
) -> tuple[list[Row], NDArray[np.float64], NDArray[np.float64]]:
    """The rows that have both an angle and a reading, and those two."""
    pairs = np.array([(table.number(row, angle), table.number(row, value)) for row in rows]).reshape(-1, 2)
    whole = (np.abs(pairs) < LARGEST).all(axis=1)
    if whole.sum() < 2:
        raise InputError(f"fewer than two rows have numbers in both {angle} and {value}. Name other columns.")
    if lines := [str(row.line) for row, kept in zip(rows, whole, strict=True) if not kept]:
        table.notes.append(
            f"Left out {len(lines)} of {len(rows)} rows, which lack an angle or a reading: "
            f"line {', '.join(lines[:5])}{', ...' if len(lines) > 5 else '.'}"
        )
    return [row for row, kept in zip(rows, whole, strict=True) if kept], pairs[whole, 0], pairs[whole, 1]


def _sigmas(
    table: Table, rows: Sequence[Row], heading: Heading, of_value: Unit, flagged: NDArray[np.bool_] | None
) -> NDArray[np.float64]:
    fix = "Correct it, or give --sigma-column none."
    unit = heading.unit or of_value
    if (heading.unit_text and not heading.unit and of_value.base) or "%" in heading.name + heading.unit_text:
        raise InputError(f"{heading} is not in a unit of the readings. {fix}")
    if unit.base.removesuffix("m") != of_value.base.removesuffix("m"):  # an error of dBm is in dB
        raise InputError(f"{heading} is in {heading.unit_text}, and the readings are not. {fix}")
    sigmas = np.array([table.number(row, heading) for row in rows])
    for index, (row, sigma) in enumerate(zip(rows, sigmas, strict=True)):
        if not 0 < sigma < LARGEST and (flagged is None or not flagged[index]):
            cell = row.cell(heading.index)
            raise InputError(f"line {row.line}, {heading}: an uncertainty is above 0, not {cell!r}. {fix}")
    return np.asarray(sigmas * unit.factor)


def _flags(table: Table, rows: Sequence[Row], heading: Heading | None) -> NDArray[np.bool_] | None:
    if not heading:
        return None
    words = [_TRUTHS.get(fold(row.cell(heading.index))) for row in rows]
    flags = [
        table.number(row, heading) != 0 if word is None else word
        for row, word in zip(rows, words, strict=True)
    ]
    return np.array(flags, dtype=bool)


def _averages(table: Table, rows: Sequence[Row]) -> int | None:
    if not (heading := named(table, "averages")):
        return None
    count, *others = np.unique([table.number(row, heading) for row in rows]).tolist()
    if others or not count >= 1 or count % 1:
        table.notes.append(f"Ignored {heading}, as it is not one whole number throughout.")
        return None
    return int(count)

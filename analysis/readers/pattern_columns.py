"""Identifies the angle, value and uncertainty columns of a pattern table."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.errors import InputError
from labctl.analysis.readers.tables.cells import is_number, to_number
from labctl.analysis.readers.tables.headings import Heading, fold
from labctl.analysis.readers.tables.table import Table, listing
from labctl.analysis.readers.tables.text_file import Row

ANGLE_WORDS = "angle angles azimuth az azimut elevation el theta phi θ φ winkel angulo ángulo angolo"
AMPLITUDE_WORDS = "amplitude amp ampl magnitude mag voltage spannung field"
POWER_WORDS = "power leistung intensity"
VALUE_WORDS = f"{AMPLITUDE_WORDS} {POWER_WORDS} value signal beat gain level pegel response reading rssi"
SIGMA_WORDS = "sigma σ std stdev stddev stderr sd sem err error uncertainty unc fehler"  # noqa: RUF001
OTHER_WORDS = "dc snr noise floor offset phase frequency freq time timestamp temperature temp"


def is_angle(heading: Heading) -> bool:
    named = heading.base == "deg" or (not heading.base and heading.mentions(ANGLE_WORDS))
    return named and not heading.mentions(f"{SIGMA_WORDS} {OTHER_WORDS}")


def _is_value(heading: Heading) -> bool:
    named = heading.base in ("V", "W", "dB", "dBm") or heading.mentions(VALUE_WORDS)
    return named and not is_angle(heading) and not heading.mentions(f"{SIGMA_WORDS} {OTHER_WORDS}")


def named(table: Table, *names: str) -> Heading | None:
    """The column that has the first of these names."""
    wanted = [fold(name) for name in names]
    return next((each for name in wanted for each in table.headings if fold(each.name) == name), None)


def _only(found: Sequence[Heading], table: Table, what: str, option: str) -> Heading:
    if len(found) != 1:
        raise InputError(
            f"cannot tell which column holds the {what}. "
            f"Give {option} one of {listing(found or table.numeric)}."
        )
    return found[0]


def angle_and_value(
    table: Table,
    rows: Sequence[Row],
    angle_column: str | int | None,
    value_column: str | int | None,
    first_is_angle: bool = False,
) -> tuple[Heading, Heading]:
    # A column with units in its cells is still the one that is meant, and another must not stand in for it.
    numeric = set(table.layout.numeric)
    columns = [
        heading
        for heading in table.headings
        if heading.index in numeric
        or (
            (is_angle(heading) or _is_value(heading))
            and any(re.match(r"[-+(.,]*\d", row.cell(heading.index)) for row in rows[:20])
        )
    ]
    if len(columns) < 2:
        raise InputError(
            "a pattern needs a column of angles and one of readings, but only "
            f"{columns[0]} holds plain numbers. Write them like -1.5 with any unit in the header, "
            "or give --separator."
        )
    angle = None if angle_column is None else table.column(angle_column, "--angle-column")
    value = None if value_column is None else table.column(value_column, "--value-column")
    if not angle:
        others = [heading for heading in columns if heading != value]
        found = [heading for heading in others if is_angle(heading)]
        found = [each for each in found if len({row.cell(each.index) for row in rows}) > 1] or found
        found = [each for each in found if each == named(table, "lo_angle_deg", "signal_angle_deg")] or found
        if not found and (len(columns) == 2 or first_is_angle):
            found = [each for each in others if not each.base and not _is_value(each)][:1]
            table.notes += [f"Took {each} as the angle." for each in found]
        angle = _only(found, table, "angle", "--angle-column")
    if not value:
        others = [heading for heading in columns if heading != angle]
        found = [heading for heading in others if _is_value(heading)]
        found = [each for each in found if each == named(table, "amplitude_v")] or found
        rest = [
            each
            for each in others
            if not each.mentions(f"{SIGMA_WORDS} {OTHER_WORDS}") and not is_angle(each)
        ]
        value = _only(found or rest, table, "readings", "--value-column")
        if len(others) > 1 and value != named(table, "amplitude_v"):
            table.notes.append(f"Took {value} as the readings. --value-column names another.")
    if angle == value:
        raise InputError(f"{angle} cannot be both the angle and the readings. Name two columns.")
    return angle, value


def sigma_heading(table: Table, value: Heading, sigma_column: str | int | None) -> Heading | None:
    if sigma_column is not None:
        return None if sigma_column == "none" else table.column(sigma_column, "--sigma-column")
    if value == named(table, "amplitude_v") and (ours := named(table, "sigma_v")):
        return ours
    found = [
        heading
        for heading in table.numeric
        if heading != value
        and heading.mentions(SIGMA_WORDS)
        and not heading.mentions(f"{ANGLE_WORDS} {OTHER_WORDS} position code")
        and heading.base in ("", value.base)
    ]
    rivals = [heading for heading in table.numeric if heading != value and _is_value(heading)]
    if len(found) == 1 and not rivals:
        table.notes.append(
            f"Took {found[0]} as each reading's standard error. --sigma-column none ignores it."
        )
        return found[0]
    if found:
        table.notes.append(f"Used no uncertainties from {listing(found)}. --sigma-column names the column.")
    return None


def _loosely(table: Table, rows: Sequence[Row], heading: Heading) -> NDArray[np.float64]:
    return np.array([to_number(row.cell(heading.index), table.mark) for row in rows], dtype=float)


def _several_sweeps(rows: Sequence[Row], varying: Heading, key: Heading) -> InputError:
    return InputError(
        f"it holds several sweeps: at the same angle, {varying} varies. Choose one, as with "
        f'--where "{key.name}={rows[0].cell(key.index)}".'
    )


def check_one_sweep(table: Table, rows: Sequence[Row], angle: Heading, degrees: NDArray[np.float64]) -> None:
    """Refuse a table whose repeated angles belong to different cuts or frequencies."""
    if angle == named(table, "lo_angle_deg"):  # an exported run, whose angles need not repeat exactly
        for other in filter(None, (named(table, "direction"), named(table, "signal_horn_deg"))):
            if np.ptp(_loosely(table, rows, other)) > 0.1:
                raise _several_sweeps(rows, other, other)
    _, group, counts = np.unique(degrees, return_inverse=True, return_counts=True)
    if counts.max() == 1:
        return
    labels = {}
    for heading in table.headings:
        values = list(dict.fromkeys(row.cell(heading.index) for row in rows))
        if 1 < len(values) <= min(12, len(rows) / 4) and all(values) and not any(map(is_number, values)):
            labels[heading] = values
    for other in table.numeric:
        frequency = other.base == "Hz" or other.mentions("frequency freq")
        if other == angle or other.mentions("beat peak") or not (frequency or is_angle(other)):
            continue
        numbers = _loosely(table, rows, other) * (other.unit.factor if other.unit else 1)
        highest, lowest = np.full(counts.size, -np.inf), np.full(counts.size, np.inf)
        np.fmax.at(highest, group, numbers)
        np.fmin.at(lowest, group, numbers)
        differs = highest - lowest > (0.001 * np.abs(highest) if frequency else 2)
        if counts[differs].sum() > 0.12 * len(rows):
            raise _several_sweeps(rows, other, next(iter(labels), other))
    table.notes += [
        f"Took the rows with {', '.join(values)} in {heading} as one sweep. --where chooses among them."
        for heading, values in labels.items()
        if heading != named(table, "flagged", "clipped")
    ]

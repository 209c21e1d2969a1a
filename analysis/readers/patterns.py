"""Reads a `Pattern` from a table or from a folder of traces."""

from collections.abc import Mapping
from pathlib import Path

from labctl.analysis.errors import InputError
from labctl.analysis.pattern import Pattern
from labctl.analysis.readers.angle_list import Angles
from labctl.analysis.readers.pattern_table import read_pattern_table
from labctl.analysis.readers.tables.table import Dialect, naming
from labctl.analysis.readers.trace_folder import read_trace_folder


def read_pattern(
    path: str | Path,
    *,
    angle_column: str | int | None = None,
    value_column: str | int | None = None,
    sigma_column: str | int | None = None,
    quantity: str | None = None,
    where: Mapping[str, str] | None = None,
    angle_unit: str | None = None,
    value_unit: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    angles: Angles | None = None,
    beat_frequency: float | None = None,
    interval: float | None = None,
    frequency: float | None = None,
) -> Pattern:
    """Read a table of readings against angle, or a folder with one scope trace for each angle.

    Each keyword is the option of `labctl fit` with that name, and is needed only where the file leaves it
    open. A column is a name or a 1-based number. `angles`, `beat_frequency` (Hz) and `interval` (s) are for
    folders. `frequency` (Hz) picks the column of a table of angles by frequencies.
    What was assumed is in the result's `assumptions`; what cannot be told raises `InputError`.
    """
    path, dialect = Path(path), Dialect(encoding, separator, decimal, sheet)
    with naming(path):
        if not path.is_dir():
            _refuse("a folder of traces", angles=angles, beat_frequency=beat_frequency, interval=interval)
            return read_pattern_table(
                path,
                dialect,
                angle_column=angle_column,
                value_column=value_column,
                sigma_column=sigma_column,
                quantity=quantity,
                angle_unit=angle_unit,
                value_unit=value_unit,
                where=where or {},
                frequency=frequency,
            )
        other_quantity = None if quantity == "amplitude" else quantity
        _refuse("a table", sigma_column=sigma_column, quantity=other_quantity, where=where or None)
        return read_trace_folder(
            path,
            dialect,
            angles=angles,
            angle_column=angle_column,
            value_column=value_column,
            angle_unit=angle_unit,
            value_unit=value_unit,
            beat_frequency=beat_frequency,
            interval=interval,
        )


def _refuse(owner: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"--{name.replace('_', '-')} is for {owner}, which this is not. Leave it out.")

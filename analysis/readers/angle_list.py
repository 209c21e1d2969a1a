"""Pairs each trace file in a folder with the angle at which it was taken."""

import math
import re
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.errors import InputError
from labctl.analysis.readers.pattern_columns import is_angle
from labctl.analysis.readers.pattern_table import MOST_BYTES
from labctl.analysis.readers.pattern_units import to_degrees
from labctl.analysis.readers.tables.cells import to_number
from labctl.analysis.readers.tables.headings import Heading
from labctl.analysis.readers.tables.table import Dialect, Table, listing, naming
from labctl.analysis.readers.waveforms import rohde_schwarz

TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".dat", ".xlsx")
ENDINGS = (*TABLE_ENDINGS, ".bin", ".wfm", ".trc", ".isf", ".h5", ".hdf5", ".mat", ".npy", ".wav")
MOST_TRACES = 20_000

Angles = str | Path | Sequence[float]


def pair_with_angles(
    folder: Path, angles: Angles | None, column: str | int | None, unit: str | None, notes: list[str]
) -> tuple[list[Path], NDArray[np.float64]]:
    """The trace files of a folder, and the angle of each in degrees."""
    files = [
        file
        for file in folder.iterdir()
        if file.suffix.lower() in ENDINGS and not file.name.startswith((".", "~$")) and file.is_file()
    ]
    files.sort(key=_is_table)  # of two files with one stem, a list of angles then means the table
    lists = [file for file in files if file.stem.lower() == "angles" and _is_table(file)]
    if angles is None and len(lists) != 1:
        raise InputError(
            "a folder of traces needs its angles. Give --angles START:STOP:STEP or --angles FILE, "
            "or put one angles.csv with file names and angles in it."
        )
    source = _parse(lists[0] if angles is None else angles)
    if isinstance(source, Path):
        with naming(source):
            named, degrees = _read_list(source, files, column, unit, notes)
        files = [file for file in files if not file.samefile(source)]
    else:
        named, degrees = None, to_degrees(source, Heading(0, "--angles"), unit or "deg", notes)
    files = [file for file in files if file.stem.lower() != "angles"]
    names = {file.name.lower() for file in files}
    halves = [file for file in files if rohde_schwarz.is_samples(file)]
    files = list(set(files) - {half for half in halves if rohde_schwarz.settings_name(half).lower() in names})
    if named:
        if unlisted := sorted(file.name for file in set(files) - set(named)):
            notes.append(f"Left out {len(unlisted)} files that have no angle, such as {unlisted[0]}.")
        return named, degrees
    return _in_order(files, degrees.size, notes), degrees


def _is_table(file: Path) -> bool:
    return file.suffix.lower() in TABLE_ENDINGS


def _parse(angles: Angles) -> Path | NDArray[np.float64]:
    if isinstance(angles, Path) or (isinstance(angles, str) and not re.fullmatch(r"[-+\d.,:eE ]+", angles)):
        return Path(angles)
    ranged = isinstance(angles, str) and ":" in angles
    parts = angles.split(":" if ranged else ",") if isinstance(angles, str) else map(str, angles)
    numbers = np.array([to_number(part.strip(), ".") for part in parts], dtype=float)
    if numbers.size < 2 or not np.isfinite(numbers).all() or (ranged and numbers.size != 3):
        raise InputError("cannot read --angles. Give a range like -60:60:5, a list like 0,10,20, or a file.")
    if not ranged:
        return numbers
    start, stop, step = numbers.tolist()
    steps = (stop - start) / step if step else math.inf
    if not 1 <= steps < MOST_TRACES or abs(steps - round(steps)) > 1e-6:
        raise InputError(
            f"--angles: steps of {step:g} do not lead from {start:g} to {stop:g} in fewer than "
            f"{MOST_TRACES:,}. Write START:STOP:STEP, as in -60:60:5."
        )
    return np.linspace(start, stop, round(steps) + 1)


def _read_list(
    path: Path, files: list[Path], column: str | int | None, unit: str | None, notes: list[str]
) -> tuple[list[Path] | None, NDArray[np.float64]]:
    table = Table(path, Dialect(), MOST_BYTES, MOST_TRACES)
    rows = list(table.rows())
    found = [heading for heading in table.numeric if is_angle(heading)] or table.numeric
    if column is None and len(found) > 1:
        raise InputError(
            f"cannot tell which column holds the angle. Give --angle-column one of {listing(found)}."
        )
    angle = found[0] if column is None else table.column(column, "--angle-column")
    numbers = np.array([table.number(row, angle) for row in rows])
    if numbers.size < 2 or np.isnan(numbers).any():
        raise InputError(f"{angle} needs an angle in every row, and two rows at least. Fill it in.")
    degrees = to_degrees(numbers, angle, unit, table.notes)
    notes += table.notes
    by_name = {file.stem.lower(): file for file in files} | {file.name.lower(): file for file in files}
    for heading in table.headings:
        names = [PureWindowsPath(row.cell(heading.index)).name.lower() for row in rows]
        if heading != angle and (
            heading.mentions("file filename datei")
            or any(name in by_name or name.endswith(ENDINGS) for name in names)
        ):
            for row, name in zip(rows, names, strict=True):
                if name not in by_name:
                    raise InputError(f"line {row.line}: the folder has no trace {name!r}. Correct the name.")
            return [by_name[name] for name in names], degrees
    return None, degrees


def _in_order(files: list[Path], count: int, notes: list[str]) -> list[Path]:
    # Scopes save settings, or the same trace in a second format, beside each trace.
    kinds = [[file for file in files if file.suffix.lower() == ending] for ending in ENDINGS]
    binary = [kind for kind in kinds[len(TABLE_ENDINGS) :] if len(kind) == count]
    for kind in (list(filter(_is_table, files)), *binary[:1]):
        if len(kind) == count < len(files):
            others = sorted(file.name for file in set(files) - set(kind))
            notes.append(f"Left out {len(others)} files of another kind, such as {others[0]}.")
            files = kind
    if len(files) != count:
        raise InputError(
            f"it has {len(files)} trace files ({', '.join(ENDINGS)}) for {count} angles. "
            "Move other files away, or give --angles a table of file names and angles."
        )
    # In trace_-10, trace_-5, trace_5 the minus may be a sign or a dash, and the order depends on which.
    if len({re.sub(r"\d+", "", file.name.lower()) for file in files}) > 1 or any(
        re.search(r"(^|[\W_])-\d|\d[.,]\d", file.stem) for file in files
    ):
        raise InputError(
            "the names of the traces differ in more than a counter, so their order is not certain. "
            "Give --angles a table of file names and angles."
        )
    files = sorted(files, key=lambda file: [int(digits) for digits in re.findall(r"\d+", file.name)])
    notes.append(
        f"Gave the angles to the files in the order of their numbers, {files[0].name} to {files[-1].name}."
    )
    return files

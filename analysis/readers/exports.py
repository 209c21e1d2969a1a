"""Reads labctl's own CSV and NeXus exports, with the bench and the sweeps of the run behind them."""

import json
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, urlencode

import numpy as np

from labctl.analysis.errors import InputError
from labctl.analysis.pattern import Pattern
from labctl.analysis.readers.pattern_table import MOST_BYTES, MOST_ROWS
from labctl.analysis.readers.patterns import read_pattern
from labctl.analysis.readers.tables.headings import BENCH_MARK
from labctl.analysis.readers.tables.table import Dialect, Table, naming
from labctl.analysis.readers.waveforms.channel import Allowance
from labctl.analysis.readers.waveforms.hdf5_guards import check_strings, read_dataset

SWEEP = "sweep"  # the column that numbers the patterns of a run, from 1
_MOST_SWEEPS = 1000
_HDF5 = b"\x89HDF\r\n\x1a\n"
_AGAIN = "Export the run again."


class Export(NamedTuple):
    bench: dict[str, Any]  # the keys of a bench file that differ from the preset `paper`, or all of them
    patterns: list[Pattern]


def sweep_heading(bench: Mapping[str, Any]) -> str:
    """The name of the last column of a CSV. Its cells stay numbers, so that any reader opens the file."""
    return SWEEP + BENCH_MARK + urlencode(list(_flat(bench)), safe="/^:[]")


def _flat(tables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in tables.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value if isinstance(value, str) else json.dumps(value)


def read_export(path: Path, reading: Mapping[str, Any]) -> Export | None:
    """None for a file that is no export, or an older one without a bench. `reading` is `read_pattern`'s."""
    if not path.is_file():
        return None
    with naming(path), path.open("rb") as file:
        start = file.read(100_000)
    if start.startswith(_HDF5):
        with naming(path):
            return _read_nexus(path, reading)
    # A spreadsheet may have saved it as a workbook, or as UTF-16.
    if not start.startswith(b"PK\x03\x04") and BENCH_MARK.encode() not in start.replace(b"\0", b""):
        return None
    with naming(path):
        dialect = Dialect(*map(reading.get, ("encoding", "separator", "decimal", "sheet")))
        table = Table(path, dialect, MOST_BYTES, MOST_ROWS)
        names = table.layout.header[0].cells if table.layout.header else []
        column = next(
            (index for index, name in enumerate(names) if name.startswith(SWEEP + BENCH_MARK)), None
        )
        if column is None:
            return None
        bench = _bench(names[column].removeprefix(SWEEP + BENCH_MARK))
        numbers = _sweeps(table.numbers([table.headings[column]])[0])
    if reading.get("where") or len(numbers) == 1:
        return Export(bench, [read_pattern(path, **reading)])
    each = ({**reading, "where": {str(column + 1): f"{number:g}"}} for number in numbers)
    return Export(bench, [read_pattern(path, **keywords) for keywords in each])


def _bench(text: str) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    for key, value in parse_qsl(text):
        try:
            keys[key] = json.loads(value)
        except (ValueError, RecursionError):
            keys[key] = value
    return keys


def _sweeps(numbers: np.ndarray[Any, Any]) -> list[float]:
    found: list[float] = np.unique(numbers).tolist()
    if not 0 < len(found) <= _MOST_SWEEPS or not np.isfinite(found).all():
        raise InputError(f"its column {SWEEP!r} does not number the sweeps in every row. {_AGAIN}")
    return found


def _read_nexus(path: Path, reading: Mapping[str, Any]) -> Export:
    import h5py

    if reading:
        raise InputError(f"--{min(reading).replace('_', '-')} is for tables, and this is none. Leave it out.")

    def field(*names: str) -> Any:
        """The first of these that the entry holds itself. A link may lead to any other file."""
        for name in names:
            node = file
            for part in ("entry", *name.split("/")):
                is_own = isinstance(node, h5py.Group) and isinstance(
                    node.get(part, getlink=True), h5py.HardLink
                )
                node = node[part] if is_own else None
            if isinstance(node, h5py.Dataset) and not (node.external or node.is_virtual):
                if node.size > MOST_ROWS or node.nbytes > MOST_BYTES:
                    raise InputError(f"{name} has more than the limit of {MOST_ROWS:,} values. {_AGAIN}")
                return read_dataset(node, Allowance(path.stat().st_size))
        return None

    try:
        with h5py.File(path, "r") as file:
            check_strings(path, 0)
            if field("program_name") != b"labctl":
                raise InputError(
                    "it is an HDF5 file, but no export of labctl. Give a table of angles and readings."
                )
            names = (
                "lo_angle",
                "amplitude",
                "amplitude_errors",
                "flagged",
                "averages",
                SWEEP,
                "signal_angle",
            )
            columns = {name: field(f"data/{name}", f"readings/{name}") for name in (*names, "direction")}
            bench_file, simulated = field("labctl/bench_file"), bool(field("labctl/simulated"))
        if any(columns[name] is None for name in ("lo_angle", "amplitude", "flagged", "averages")):
            raise InputError("it is an export of a run that is no sweep of the angle. Name a sweep's.")
        bench = tomllib.loads(bench_file.decode()) if bench_file else {}
        numbers = _nexus_sweeps(columns)
        patterns = [
            Pattern(
                angle_deg=columns["lo_angle"][rows],
                value=columns["amplitude"][rows],
                unit="V",
                sigma=None if columns["amplitude_errors"] is None else columns["amplitude_errors"][rows],
                averages=int(columns["averages"][0]),
                flagged=columns["flagged"][rows],
                source=str(path),
                simulated=simulated,
            )
            for rows in (numbers == number for number in _sweeps(numbers))
        ]
    except InputError:
        raise
    except (OSError, KeyError, IndexError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise InputError(f"it is damaged ({str(error)[:80]}). {_AGAIN}") from error
    return Export({key: table for key, table in bench.items() if key not in ("instruments", "sim")}, patterns)


def _nexus_sweeps(columns: Mapping[str, Any]) -> np.ndarray[Any, Any]:
    if columns[SWEEP] is not None:
        return np.asarray(columns[SWEEP], dtype=float)
    # An export from before that column: a new sweep starts where the direction or the signal's horn changes.
    changes = np.zeros(len(columns["lo_angle"]))
    for name in ("direction", "signal_angle"):
        if columns[name] is not None:
            changes[1:] += np.abs(np.diff(columns[name])) > 0.1
    return np.cumsum(changes > 0)

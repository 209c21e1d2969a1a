"""Exports a run as CSV, NeXus or Bluesky documents."""

import csv
import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from labctl.analysis.errors import InputError
from labctl.analysis.strict_json import plain
from labctl.benchfile.config import changed
from labctl.benchfile.load import load_bench
from labctl.benchfile.physics import Physics
from labctl.runs import sweep_data
from labctl.runs.catalog import load_run
from labctl.runs.run import Run
from labctl.runs.storage.files import write_whole
from labctl.runs.storage.journal import encode

__all__ = ["export", "write_whole"]

# A spreadsheet may also start a new cell at a semicolon, a tab or a line's end, whatever the quotes say.
FORMULA_START = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[-=+@])""")


def export(run: str | Path | Run, out: str | Path, *, data: str | Path = "runs") -> Path:
    """Write a run as one file for other programs. If that fails, an older file of that name is kept.

    Parameters
    ----------
    run : str, Path or Run
        A run, its folder, the first letters of its id, or "last".
    out : str or Path
        The file. Its ending chooses the format: `.csv` for the points, with the unit in each column's name;
        `.nxs` for NeXus; `.jsonl` for the Bluesky documents.
    data : str or Path
        The folder that holds the run folders.

    Returns
    -------
    Path
        The file that was written.

    Examples
    --------
    >>> import labctl
    >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
    ...     run = labctl.sweep(bench, -5, 5, 3)
    >>> labctl.export(run, "sweep.csv").read_text().split(",")[:3]
    ['lo_angle_deg', 'amplitude_v', 'sigma_v']
    """
    run, out = load_run(run, data), Path(out)
    if (write := WRITERS.get(out.suffix.lower())) is None:
        raise InputError(f"Cannot export to {out.name}: end the name with {', '.join(WRITERS)}.")
    snapshot = run.snapshot()
    for warning in snapshot.damage():
        logging.getLogger("labctl").warning(warning)
    return write_whole(out, lambda partial: write(snapshot, partial))


def _write_csv(run: Run, path: Path) -> None:
    columns = sweep_data.all_columns(run)
    if run.is_sweep and run.record.bench:
        from labctl.analysis.readers.exports import sweep_heading

        physics = {key: table for key, table in run.bench.to_tables().items() if key in Physics.model_fields}
        heading = sweep_heading(changed(load_bench("paper").to_tables(), physics))
        columns[heading] = sweep_data.pattern_numbers(run, columns) + 1
    with path.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, columns))
        writer.writerows(
            [_cell(value) for value in row] for row in zip(*map(plain, columns.values()), strict=True)
        )


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return FORMULA_START.sub(r"\1'", value)
    return int(value) if isinstance(value, bool) else value


def _write_jsonl(run: Run, path: Path) -> None:
    with path.open("wb") as file:
        file.writelines(encode(name, document) for name, document in run.documents())


def _write_nexus(run: Run, path: Path) -> None:
    from labctl.runs.nexus import write_nexus  # h5py is slow to import

    write_nexus(run, path)


WRITERS: dict[str, Callable[[Run, Path], None]] = {
    ".csv": _write_csv,
    ".jsonl": _write_jsonl,
    ".nxs": _write_nexus,
}

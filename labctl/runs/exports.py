"""A run as one file for other programs."""

import csv
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from labctl.analysis.errors import InputError
from labctl.analysis.strict_json import plain
from labctl.runs import layout, sweep_data
from labctl.runs.catalog import load_run
from labctl.runs.journal import encode
from labctl.runs.run import Run

# A spreadsheet may also start a new cell at a semicolon, a tab or a line's end, whatever the quotes say.
FORMULA_START = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[-=+@])""")


def export(run: str | Path | Run, out: str | Path, *, data: str | Path = "runs") -> Path:
    """Write a run in the format that the ending of `out` names."""
    run, out = load_run(run, data), Path(out)
    if (write := WRITERS.get(out.suffix.lower())) is None:
        raise InputError(f"Cannot export to {out.name}: end the name with {', '.join(WRITERS)}.")
    return write_whole(out, lambda partial: write(run, partial))


def write_whole(out: Path, write: Callable[[Path], object]) -> Path:
    """A write that fails must not cost the file that was there."""
    if out.name.lower() in (layout.JOURNAL, layout.NOTES) and out.exists():
        raise InputError(f"{out} is the record of a run, and is never replaced. Choose another name.")
    partial = out.with_name(f".{out.name}.{os.getpid()}.partial")
    try:
        write(partial)
        partial.replace(out)
    except OSError as error:
        fix = "Close it" if out.parent.is_dir() else "Make its folder"
        raise InputError(
            f"Cannot write {out}: {error.strerror or error}. {fix}, or choose another place."
        ) from error
    finally:
        if partial.exists():
            partial.unlink()
    return out


def _write_csv(run: Run, path: Path) -> None:
    columns = sweep_data.all_columns(run)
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

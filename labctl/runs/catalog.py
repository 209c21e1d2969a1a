"""Finding runs in a data folder."""

import contextlib
from pathlib import Path

from labctl.analysis.errors import InputError
from labctl.runs import layout
from labctl.runs.run import Run


def is_run_folder(path: str | Path) -> bool:
    return (Path(path) / layout.JOURNAL).is_file()


def run_folders(data: str | Path) -> list[Path]:
    return sorted(filter(is_run_folder, Path(data).iterdir())) if Path(data).is_dir() else []


def list_runs(data: str | Path = "runs") -> list[Run]:
    """The runs that open, oldest first."""
    runs = []
    for folder in run_folders(data):
        with contextlib.suppress(InputError):
            runs.append(Run(folder))
    return sorted(runs, key=lambda run: run.started)


def load_run(run: str | Path | Run = "last", data: str | Path = "runs") -> Run:
    """Open a run by its folder, the start of its id, or "last"."""
    if isinstance(run, Run):
        return run
    for folder in (Path(run), Path(data) / run):
        if is_run_folder(folder):
            return Run(folder)
    runs = list_runs(data)
    matches = (
        runs[-1:] if run == "last" else [found for found in runs if run and found.id.startswith(str(run))]
    )
    if len(matches) > 1:
        names = ", ".join(match.folder.name for match in matches)
        raise InputError(f"{run} fits several runs: {names}. Give more of the id, or the folder.")
    if not matches:
        raise InputError(f"There is no run {str(run)!r} in {data}. See `labctl runs`, or point --data at it.")
    return matches[0]

"""Finding runs in a data folder."""

import contextlib
import logging
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path

from labctl.analysis.errors import InputError
from labctl.runs import layout
from labctl.runs.run import Run

log = logging.getLogger("labctl")


def is_run_folder(path: str | Path) -> bool:
    return (Path(path) / layout.JOURNAL).is_file()


def list_runs(
    data: str | Path = "runs",
    *,
    tags: Iterable[str] = (),
    status: str | None = None,
    plan: str | None = None,
    since: datetime | None = None,
    simulated: bool | None = None,
    text: str = "",
) -> list[Run]:
    """The runs that meet all conditions, oldest first. `text` is looked for in the notes."""
    wanted = {tags} if isinstance(tags, str) else set(tags)
    runs = []
    for run in _opened(data):
        try:
            if (
                (since is None or run.started >= since.astimezone())
                and simulated in (None, run.simulated)
                and (plan is None or plan in run.plan)
                and (status is None or status == run.status)
                and wanted <= set(run.tags)
                and text.casefold() in "\n".join(note.text for note in run.notes).casefold()
            ):
                runs.append(run)
        except InputError as error:
            log.warning(str(error))
    return runs


def _opened(data: str | Path) -> list[Run]:
    runs = []
    for folder in filter(is_run_folder, Path(data).iterdir()) if Path(data).is_dir() else ():
        try:
            runs.append(Run(folder))
        except InputError as error:
            log.warning(str(error))
    return sorted(runs, key=lambda run: (run.started, run.folder))


def load_run(run: str | Path | Run = "last", data: str | Path = "runs") -> Run:
    """Open a run by its folder, the start of its id, or "last"."""
    if isinstance(run, Run):
        return run
    for folder in (Path(run), Path(data) / run):
        if is_run_folder(folder):
            return Run(folder)
    runs = _opened(data)
    matches = (
        runs[-1:] if run == "last" else [found for found in runs if run and found.id.startswith(str(run))]
    )
    if len(matches) > 1:
        names = ", ".join(match.folder.name for match in matches)
        raise InputError(f"{run} fits several runs: {names}. Give more of the id, or the folder.")
    if not matches:
        raise InputError(f"There is no run {str(run)!r} in {data}. See `labctl runs`, or point --data at it.")
    return matches[0]


def next_scan_id(data: str | Path) -> int:
    """One more than the `scan_id` of the newest readable run in `data`, or 1. It never raises."""
    with contextlib.suppress(OSError, ValueError):
        for run in reversed(_opened(data)):
            with contextlib.suppress(InputError):
                if type(number := run.metadata.get("scan_id")) is int:
                    return number + 1
    return 1

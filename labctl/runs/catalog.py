"""Finds runs in a data folder."""

# Listing thousands of runs is much slower with pathlib.
# ruff: noqa: PTH113, PTH118, PTH208

import contextlib
import heapq
import logging
import os
import re
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from pathlib import Path

from labctl.analysis.errors import InputError
from labctl.runs.run import Run
from labctl.runs.storage import layout

_DATED_NAME = re.compile(r"\d{4}-\d\d-\d\d_\d{6}_")
_NAME_TIME = "%Y-%m-%d_%H%M%S_"
_TIME_ZONES = timedelta(hours=26)  # names are in local time, so their order can be wrong by this much

log = logging.getLogger("labctl")


def is_run_folder(path: str | Path) -> bool:
    return os.path.isfile(os.path.join(path, layout.JOURNAL))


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
    """List the stored runs that meet all conditions. A folder that cannot be read is skipped with a warning.

    Parameters
    ----------
    data : str or Path
        The folder that holds the run folders.
    tags : iterable of str
        Tags that a run must all have.
    status : {"complete", "interrupted", "failed", "killed", "running"}, optional
    plan : str, optional
        A part of the plan's name.
    since : datetime, optional
        The earliest start. Without a time zone, it is local time.
    simulated : bool, optional
        True for dry runs only, False for measured ones only.
    text : str
        Text that a note must hold, in upper or lower case.

    Returns
    -------
    list of Run
        Oldest first. Their points are read only when they are asked for.

    Examples
    --------
    >>> import labctl
    >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
    ...     run = labctl.sweep(bench, -5, 5, 3, tags=["cell-7"])
    >>> [found.points for found in labctl.list_runs(tags=["cell-7"], status="complete")]
    [3]
    """
    wanted = {tags} if isinstance(tags, str) else set(tags)
    since = since and since.astimezone()
    runs = []
    for run in _opened(data, _names(data)):
        try:
            if since and run.started < since:
                continue
            summary = run.summary()
            if (
                simulated in (None, summary.simulated)
                and (plan is None or plan in summary.plan)
                and (status is None or status == run.status)
                and (not wanted or wanted <= set(run.tags))
                and (not text or text.casefold() in "\n".join(note.text for note in run.notes).casefold())
            ):
                runs.append(run)
        except InputError as error:
            log.warning(str(error))
    return sorted(runs, key=_start_time)


def load_run(run: str | Path | Run = "last", data: str | Path = "runs") -> Run:
    """Open a stored run.

    Parameters
    ----------
    run : str, Path or Run
        Its folder, the first letters of its id, or "last" for the one that started last.
    data : str or Path
        The folder that holds the run folders.

    Returns
    -------
    Run

    Raises
    ------
    InputError
        If no run fits, or several do.

    Examples
    --------
    >>> import labctl
    >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
    ...     run = labctl.sweep(bench, -5, 5, 3)
    >>> labctl.load_run("last").id == labctl.load_run(run.id[:8]).id == run.id
    True
    """
    if isinstance(run, Run):
        return run
    for folder in (Path(run), Path(data) / run):
        if is_run_folder(folder):
            return Run(folder)
    runs = _opened(data, reversed(_names(data)))  # of two that started at once, the later name is the last
    if run == "last":
        matches = heapq.nlargest(1, runs, key=_start_time)
    else:
        matches = [found for found in runs if run and found.id.startswith(str(run))]
    if len(matches) > 1:
        names = ", ".join(match.folder.name for match in matches)
        raise InputError(f"{run} fits several runs: {names}. Give more of the id, or the folder.")
    if not matches:
        raise InputError(f"There is no run {str(run)!r} in {data}. See `labctl runs`, or point --data at it.")
    return matches[0]


def next_scan_id(data: str | Path) -> int:
    """One more than the `scan_id` of the newest readable run in `data`, or 1. It never raises."""
    with contextlib.suppress(OSError, ValueError):
        names = _names(data)
        for candidates in (_recent(names), names):
            for run in sorted(_opened(data, candidates, quiet=True), key=_start_time, reverse=True):
                with contextlib.suppress(InputError):
                    if type(number := run.metadata.get("scan_id")) is int:
                        return number + 1
    return 1


def _recent(names: list[str]) -> list[str]:
    """The sorted folder names that may be the newest run's: the latest by their date, and renamed ones."""
    for match in filter(None, map(_DATED_NAME.match, reversed(names))):
        with contextlib.suppress(ValueError, OverflowError):
            earliest = (datetime.strptime(match[0], _NAME_TIME) - _TIME_ZONES).strftime(_NAME_TIME)
            return [name for name in names if name >= earliest or not _DATED_NAME.match(name)]
    return names


def _names(data: str | Path) -> list[str]:
    try:
        return sorted(os.listdir(data))
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise InputError(f"Cannot list {data}: {error.strerror}. Check its permissions.") from error


def _opened(data: str | Path, names: Iterable[str], *, quiet: bool = False) -> Iterator[Run]:
    for name in names:
        if is_run_folder(folder := os.path.join(data, name)):
            try:
                yield Run(folder)
            except InputError as error:
                if not quiet:
                    log.warning(str(error))


def _start_time(run: Run) -> datetime:
    return run.started

"""Opens the bench for a command, logs its instrument traffic, and shows progress."""

import contextlib
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from labctl.acquisition.engine import Callback
from labctl.acquisition.live_plot import LivePlot, has_display
from labctl.analysis.errors import InputError
from labctl.bench import Bench, open_bench
from labctl.benchfile.load import as_tables
from labctl.cli.output import warn
from labctl.devices.drivers.manual import ManualRail
from labctl.devices.wire import link
from labctl.runs.storage.journal import Document


@contextlib.contextmanager
def bench_session(
    bench: str | None,
    overrides: Sequence[str],
    sim: bool,
    seed: int | None = None,
    faults: Sequence[str] = (),
    wire_log: Path | None = None,
) -> Iterator[Bench]:
    with (
        logging_wire(wire_log),
        open_bench(bench, with_faults(overrides, faults), sim=sim, seed=seed) as opened,
    ):
        yield opened


def with_faults(overrides: Sequence[str], faults: Sequence[str]) -> dict[str, Any]:
    return as_tables(as_tables(overrides) | ({"sim.faults": list(faults)} if faults else {}))


@contextlib.contextmanager
def logging_wire(path: Path | None) -> Iterator[None]:
    if path is None:
        yield
        return
    try:
        handler = logging.FileHandler(path, encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    link.wire_log.addHandler(handler)
    link.wire_log.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        link.wire_log.setLevel(logging.NOTSET)
        link.wire_log.removeHandler(handler)
        handler.close()


@contextlib.contextmanager
def displays(title: str, bench: Bench, *, plot: bool = False) -> Iterator[list[Callback]]:
    """A progress bar, incidents as they happen and, where there is a display, a live plot."""
    console = Console(stderr=True)
    columns = (TextColumn(title), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    progress = Progress(
        *columns, console=console, refresh_per_second=4, transient=True, redirect_stdout=False
    )
    task = progress.add_task(title, total=None)
    streams: dict[str, str] = {}

    def follow(name: str, document: Document) -> None:
        if name == "start":
            progress.reset(task, total=document.get("num_points"))
        elif name == "descriptor":
            streams[document["uid"]] = document["name"]
        elif name == "event" and streams[document["descriptor"]] == "primary":
            progress.update(task, completed=document["seq_num"])
        elif name == "event" and streams[document["descriptor"]] == "incidents":
            warn(document["data"]["incident"])

    with contextlib.ExitStack() as stack:
        callbacks: list[Callback] = [follow]
        # The bar would write over what is typed for a rail that is turned by hand.
        if console.is_terminal and not any(isinstance(d, ManualRail) for d in bench.devices().values()):
            stack.enter_context(progress)
        if plot and has_display():
            callbacks.append(stack.enter_context(contextlib.closing(LivePlot())))
        yield callbacks

"""Runs one plan into a run folder, and ends it safely on Ctrl-C or a signal to terminate."""

import contextlib
import errno
import io
import logging
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from bluesky.run_engine import RunEngine, get_bluesky_event_loop
from bluesky.utils import DuringTask, RunEngineInterrupted

from labctl.analysis.errors import InputError, LabctlError
from labctl.bench import Bench
from labctl.devices.roles.scope import Scope
from labctl.runs.journal import Document
from labctl.runs.run import Run
from labctl.runs.writer import RunWriter, storage_error

Callback = Callable[[str, Document], None]
STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)
]

# The RunEngine logs a traceback for each failure that it also raises.
logging.getLogger("bluesky").addHandler(logging.NullHandler())
# After an abort it reports a status to a future that it has cancelled, which does no harm.
logging.getLogger("asyncio").addFilter(lambda record: "_status_object_completed" not in str(record.msg))


def execute(
    bench: Bench,
    plan: Iterable[Any],
    writer: RunWriter,
    *,
    waveforms: bool = False,
    callbacks: Iterable[Callback] = (),
) -> Run:
    """After an interrupt or a fault the bench is safe, and the error's notes say where the run is."""
    engine = _new_engine()
    if bench.rack:
        engine.subscribe(lambda name, document: _imitate_full_disk(bench, writer, name))
    engine.subscribe(writer)
    attachments = list(bench.attachments)
    if waveforms:
        bench.attachments.append(waveform_store(bench, writer))
        engine.subscribe(bench.attachments[-1])
    for callback in callbacks:
        engine.subscribe(_harmless(callback))
    try:
        engine.md["waveforms"] = waveforms
        _run_until_done_or_stopped(engine, plan)
    except (LabctlError, KeyboardInterrupt) as error:
        _add_notes(error, [*bench.unsafe, *_where_it_is(writer)])
        raise
    finally:
        bench.attachments = attachments
        writer.close()
    assert writer.folder is not None
    return Run(writer.folder)


def execute_unrecorded(bench: Bench, plan: Iterable[Any]) -> None:
    """For a plan that opens no run."""
    try:
        _run_until_done_or_stopped(_new_engine(), plan)
    except (LabctlError, KeyboardInterrupt) as error:
        _add_notes(error, bench.unsafe)
        raise


def _new_engine() -> RunEngine:
    # All engines share one loop, which would otherwise leak with its thread at each run.
    return RunEngine(loop=get_bluesky_event_loop(), context_managers=[], during_task=DuringTask())


def _add_notes(error: BaseException, notes: Iterable[str]) -> None:
    for note in notes:
        if note not in getattr(error, "__notes__", []) and note not in str(error):
            error.add_note(note)


def waveform_store(bench: Bench, writer: RunWriter) -> Any:
    from labctl.runs.waveforms import WaveformStore  # h5py is slow to import

    if not isinstance(bench.digitizer, Scope):
        raise InputError("This digitizer gives no waveforms. Leave out --waveforms.")
    return WaveformStore(bench.digitizer, writer)


def _run_until_done_or_stopped(engine: RunEngine, plan: Iterable[Any]) -> None:
    """The plan runs on a thread of its own, so that a signal never lands in the middle of an exchange."""
    failures: list[BaseException] = []
    finished = threading.Event()

    def run() -> None:
        try:
            engine(plan)
        except BaseException as error:
            failures.append(error)
        finished.set()

    with noting_stop_signals() as stops:
        threading.Thread(target=run, daemon=True).start()
        aborted = False
        while not finished.wait(0.02):  # Windows delivers no signal during an endless wait
            if stops and not aborted and engine.state == "running":
                aborted = True
                # The plan may end by itself just now. And the engine prints, where results belong.
                with contextlib.suppress(RuntimeError), contextlib.redirect_stdout(io.StringIO()):
                    engine.abort("interrupted")
    if aborted and failures and isinstance(failures[0], RunEngineInterrupted):
        raise KeyboardInterrupt
    if failures:
        raise failures[0]
    if stops:
        raise KeyboardInterrupt


@contextlib.contextmanager
def noting_stop_signals() -> Iterator[list[int]]:
    stops: list[int] = []
    previous = {}
    if threading.current_thread() is threading.main_thread():
        for number in STOP_SIGNALS:
            # nohup ignores SIGHUP, so that a run outlives its terminal.
            if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN:
                previous[number] = signal.signal(number, lambda number, frame: stops.append(number))
    try:
        yield stops
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _harmless(callback: Callback) -> Callback:
    """A display that fails must not end the run."""
    broken = False

    def call(name: str, document: Document) -> None:
        nonlocal broken
        try:
            if not broken:
                callback(name, document)
        except Exception as error:
            broken = True
            logging.getLogger("labctl").warning(
                f"A callback failed and was dropped; the run goes on: {error}"
            )

    return call


def _imitate_full_disk(bench: Bench, writer: RunWriter, name: str) -> None:
    if bench.rack and bench.rack.disk_is_full and name != "stop":
        raise storage_error(writer.folder or writer.data, OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)))


def _where_it_is(writer: RunWriter) -> list[str]:
    if writer.folder is None:
        return []
    with contextlib.suppress(InputError):
        run = Run(Path(writer.folder))
        name = run.id[:8] if run.folder.parent == Path("runs") else f'"{run.folder}"'
        onward = f" Go on with `labctl resume {name}`." if run.is_sweep else ""
        return [
            f"{run.points} {'point is' if run.points == 1 else 'points are'} kept in {run.folder}.{onward}"
        ]
    return []

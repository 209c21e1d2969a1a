"""Runs one plan into a run folder, and ends it safely on Ctrl-C or a signal to terminate."""

import asyncio
import contextlib
import errno
import io
import logging
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bluesky.run_engine import RunEngine, get_bluesky_event_loop, set_bluesky_event_loop
from bluesky.utils import DuringTask, RunEngineInterrupted

from labctl.analysis.errors import InputError, LabctlError, Stopped
from labctl.bench import Bench
from labctl.devices import abilities
from labctl.devices.windows import on_console_close
from labctl.runs.catalog import next_scan_id
from labctl.runs.run import Run
from labctl.runs.storage.files import storage_error
from labctl.runs.storage.journal import Document
from labctl.runs.storage.writer import RunWriter

if TYPE_CHECKING:
    from labctl.runs.storage.waveforms import WaveformStore

Callback = Callable[[str, Document], None]
STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)
]
_engine_creation = threading.Lock()


def execute(
    bench: Bench,
    plan: Iterable[Any],
    writer: RunWriter,
    *,
    waveforms: bool = False,
    callbacks: Iterable[Callback] = (),
    scan_id: int | None = None,
) -> Run:
    """After an interrupt or a fault the bench is safe, and the error's notes say where the run is."""
    attachments = list(bench.attachments)
    try:
        with _private_engine() as engine:
            engine.md["scan_id"] = (scan_id or next_scan_id(writer.data)) - 1
            if bench.rack:
                engine.subscribe(lambda name, document: _imitate_full_disk(bench, writer, name))
            engine.subscribe(writer)
            if waveforms:
                bench.attachments.append(store := waveform_store(bench, writer))
                engine.subscribe(store)
            for callback in callbacks:
                engine.subscribe(_harmless(callback))
            _run_until_done_or_stopped(engine, bench, plan)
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
        with _private_engine() as engine:
            _run_until_done_or_stopped(engine, bench, plan)
    except (LabctlError, KeyboardInterrupt) as error:
        _add_notes(error, bench.unsafe)
        raise


@contextlib.contextmanager
def _private_engine() -> Iterator[RunEngine]:
    """A RunEngine that leaves no thread and no global setting behind."""
    with _engine_creation:
        users_loop = get_bluesky_event_loop()
        # The user's async devices are tied to the loop of their RunEngine. A fork leaves it without a thread.
        shared = users_loop is not None and _has_its_thread(users_loop)
        loop = users_loop if shared else asyncio.new_event_loop()
        engine = RunEngine(loop=loop, context_managers=[], during_task=DuringTask())
        set_bluesky_event_loop(users_loop)
    # It logs a traceback for each failure that it also raises. A handler of the user's still gets that.
    quiet = logging.Logger(engine.log.logger.name)
    quiet.parent = engine.log.logger
    quiet.addHandler(logging.NullHandler())
    engine.log.logger = quiet
    # An abort would drop the run's tracing span early, and closing the run would then warn of that.
    engine._destroy_open_run_tracing_spans = lambda: None  # type: ignore[method-assign]
    if not shared:
        loop.set_exception_handler(_ignore_late_status)
    try:
        yield engine
    finally:
        if not shared:
            loop.call_soon_threadsafe(loop.stop)
            engine._th.join()
            loop.close()


def _has_its_thread(loop: Any) -> bool:
    threads = threading.enumerate()
    return any(thread.ident == loop._thread_id and thread.name == "bluesky-run-engine" for thread in threads)


def _ignore_late_status(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """After an abort the RunEngine reports a status to a future that it has cancelled, which does no harm."""
    if "_status_object_completed" not in context["message"]:
        loop.default_exception_handler(context)


def _add_notes(error: BaseException, notes: Iterable[str]) -> None:
    for note in notes:
        if note not in getattr(error, "__notes__", []) and note not in str(error):
            error.add_note(note)


def waveform_store(bench: Bench, writer: RunWriter) -> "WaveformStore":
    from labctl.runs.storage.waveforms import WaveformStore  # h5py is slow to import

    if (scope := abilities.waveform_source(bench.digitizer)) is None:
        raise InputError("This digitizer gives no waveforms. Leave out --waveforms.")
    return WaveformStore(scope, writer)


def _run_until_done_or_stopped(engine: RunEngine, bench: Bench, plan: Iterable[Any]) -> None:
    """The plan runs on a thread of its own, so that a signal never lands in the middle of an exchange."""
    if bench.interlock.has_plan:
        bench.interlock.check_open()
        raise InputError("A plan is running or paused on this bench. Let it finish, or call `RE.abort()`.")
    failures: list[BaseException] = []
    finished = threading.Event()

    def run() -> None:
        try:
            engine(plan)
        except BaseException as error:
            failures.append(error)
        finished.set()

    def abort() -> None:
        # The plan may end by itself just now. And the engine prints, where results belong.
        with contextlib.suppress(RuntimeError), contextlib.redirect_stdout(io.StringIO()):
            engine.abort("interrupted")

    threads = [threading.Thread(target=run, daemon=True)]
    with noting_stop_signals() as stops, bench.interlock.in_use():
        threads[0].start()
        aborted = False
        while not finished.wait(0.02):  # Windows delivers no signal during an endless wait
            if stops and len(threads) == 1:
                # Not through the engine, which a terminal, a callback or an instrument may be blocking.
                threads.append(threading.Thread(target=bench.stop, args=("Interrupted.",)))
                threads[1].start()
            if stops and not aborted and engine.state == "running":
                aborted = True
                abort()
        for thread in threads:
            thread.join()
    if failures and not (stops and isinstance(failures[0], RunEngineInterrupted | Stopped)):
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
    ended = threading.Event()

    def stop_and_wait() -> None:
        stops.append(signal.SIGTERM)
        ended.wait()

    forget = on_console_close(stop_and_wait)
    try:
        yield stops
    finally:
        ended.set()
        forget()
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

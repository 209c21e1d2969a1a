"""A RunEngine callback that stores each run in a folder."""

import contextlib
import functools
import json
import logging
import os
import platform
import re
import shutil
import tempfile
import threading
from collections.abc import Mapping
from datetime import datetime
from importlib.metadata import version
from pathlib import Path

import filelock
import tomli_w

from labctl.analysis.errors import InputError, StorageError
from labctl.analysis.start_record import StartRecord
from labctl.analysis.strict_json import plain
from labctl.runs.storage import layout
from labctl.runs.storage.files import replace_file, shortest_name, storage_error
from labctl.runs.storage.journal import Document, JournalWriter, encode

__all__ = ["AppendingWriter", "RunWriter", "storage_error"]

PACKAGES = (
    "rydberg-labctl",
    "bluesky",
    "ophyd",
    "event-model",
    "numpy",
    "scipy",
    "pyvisa",
    "pyvisa-py",
    "pyserial",
)
_HEADERS = ("start", "descriptor", "resource", "stream_resource")  # other documents refer to these
_PARENT_KEYS = ("run_start", "descriptor", "resource", "stream_resource")
_SPARE_BYTES_IN_MEMORY = 16_000_000

log = logging.getLogger("labctl")


class RunWriter:
    """A callback that stores each run of a RunEngine in a folder of its own.

    Subscribe it before other callbacks. Each document is on the disk before the plan goes on, and runs may
    be nested or interleaved. A document that cannot be stored raises `StorageError`, which ends the plan.

    Parameters
    ----------
    data : str or Path
        The folder in which the run folders are made.

    Attributes
    ----------
    folder : Path or None
        The folder of the run that sent the latest document.

    Examples
    --------
    >>> import labctl
    >>> from bluesky import RunEngine, plans
    >>> from ophyd import Signal
    >>> RE, writer = RunEngine(), labctl.RunWriter("runs")
    >>> token = RE.subscribe(writer)
    >>> uids = RE(plans.count([Signal(name="meter", value=1.5)], 3))
    >>> labctl.load_run(writer.folder).points
    3
    """

    def __init__(self, data: str | Path = "runs") -> None:
        self.data = Path(data)
        self._latest: tuple[Path, Path] | None = None  # a folder as it was named, and its absolute path
        self._open: list[_OpenRun] = []
        self._turn = threading.RLock()  # monitors send events from their own threads

    @property
    def folder(self) -> Path | None:
        return shortest_name(*self._latest) if self._latest else None

    def __call__(self, name: str, document: Document) -> None:
        with self._turn:
            try:
                if name == "start":
                    self._open.append(self._begin(document))
                for run in self._open[-1:] if name == "start" else self._recipients(name, document):
                    self._store(run, name, document)
            except OSError as error:
                raise storage_error(self.folder or self.data, error) from error

    def close(self) -> None:
        """Release the files of runs that have sent no stop document. Other runs need no closing.

        Examples
        --------
        >>> import labctl
        >>> labctl.RunWriter("runs").close()
        """
        with self._turn:
            while self._open:
                self._open.pop().close()

    def _recipients(self, name: str, document: Document) -> list["_OpenRun"]:
        parent = next((document[key] for key in _PARENT_KEYS if document.get(key)), None)
        runs = [run for run in self._open if parent in run.uids]
        if runs or name == "stop":
            return runs
        if self._open and name not in ("descriptor", "event", "event_page"):
            return self._open  # a resource need not name its run
        raise StorageError(
            f"Cannot store this {name}, since the start of its run is not stored. "
            "Subscribe the RunWriter before the run starts, and keep it open until the run ends."
        )

    def _store(self, run: "_OpenRun", name: str, document: Document) -> None:
        try:
            run.write(name, document)
        except (OSError, StorageError):
            # An error for the stop document would only hide the one that ended the run.
            if not (name == "stop" and run.failed):
                run.failed = True
                raise
        finally:
            self._latest = run.named, run.folder
            if name == "stop":
                self._open.remove(run)
                run.close()

    def _begin(self, start: Document) -> "_OpenRun":
        self._latest = None
        record = StartRecord.read(plain(start))
        started = datetime.fromtimestamp(start["time"]).astimezone()
        plan, uid = (
            re.sub(r"[^A-Za-z0-9]+", "-", text) for text in (record.plan_name or "run", start["uid"])
        )
        mark = "_simulated" if record.simulated else ""
        folder = self.data / f"{started:%Y-%m-%d_%H%M%S}_{plan[:40]}_{uid[:8]}{mark}"
        manifest = {
            "format": layout.FORMAT,
            "id": start["uid"],
            "started": started.isoformat(),
            "software": _software(),
        }
        files = {}
        if record.bench:
            with contextlib.suppress(TypeError):  # a keyword of RE(...) took the bench's place
                files[layout.BENCH] = tomli_w.dumps(record.bench).encode()
        if record.simulated:
            files[layout.SIMULATED_MARK] = b"This run is simulated. No atoms were measured.\n"
        files[layout.MANIFEST] = json.dumps(manifest, indent=2).encode() + b"\n"
        folder.mkdir(parents=True)
        return _OpenRun(folder, files)


class AppendingWriter(RunWriter):
    """Adds a part to a stored run. A run that is nested in that part gets its own folder."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder.parent)
        self._latest = self._target = folder, folder.absolute()

    def _begin(self, start: Document) -> "_OpenRun":
        if self._open:
            return super()._begin(start)
        folder = shortest_name(*self._target)
        paths = (folder / name for name in (layout.BENCH, layout.SIMULATED_MARK, layout.MANIFEST))
        return _OpenRun(folder, {path.name: path.read_bytes() for path in paths if path.exists()})


class _OpenRun:
    """A run folder that is being written. It keeps a spare journal, to undo what others do to the folder."""

    def __init__(self, folder: Path, files: Mapping[str, bytes]) -> None:
        self.named, self.folder, self._files = folder, folder.absolute(), files
        self.uids: set[str] = set()
        self.failed = False
        self._spare = tempfile.SpooledTemporaryFile(_SPARE_BYTES_IN_MEMORY)  # noqa: SIM115
        self._held = contextlib.ExitStack()
        try:
            self._lock()
            self._write_missing_files()
            self._open_journal()
            with (self.folder / layout.JOURNAL).open("rb") as earlier:
                shutil.copyfileobj(earlier, self._spare)
        except BaseException:
            self.close()
            raise

    def write(self, name: str, document: Document) -> None:
        line = encode(name, document)
        if name in _HEADERS:
            self.uids.add(document["uid"])
        self._journal.append(line)
        self._spare.seek(0, os.SEEK_END)
        self._spare.write(line)
        if not (self._journal_is_whole() and _is_at(self._lock_path, self._lock_stat)):
            self._repair()
        if name in _HEADERS and name != "resource":
            with contextlib.suppress(OSError), (self.folder / layout.HEADERS).open("ab") as backup:
                backup.write(line)

    def close(self) -> None:
        self._held.close()
        self._spare.close()

    def _lock(self) -> None:
        path = self.folder / layout.LOCK
        lock = filelock.FileLock(path, timeout=1, thread_local=False)
        try:
            lock.acquire()
        except filelock.Timeout as error:
            raise InputError(f"Another process is writing {self.named}. Wait for it, or stop it.") from error
        # POSIX can remove the file safely only while it is locked, and Windows only afterwards.
        if os.name == "nt":
            self._held.callback(self._remove_lock_file)
        self._held.callback(lock.release)
        self._held.callback(self._remove_lock_file)
        self._lock_path, self._lock_stat = path, path.stat()

    def _remove_lock_file(self) -> None:
        with contextlib.suppress(OSError):
            if _is_at(self._lock_path, self._lock_stat):
                self._lock_path.unlink()

    def _write_missing_files(self) -> None:
        for name, content in self._files.items():
            if not (self.folder / name).exists():
                replace_file(self.folder / name, functools.partial(Path.write_bytes, data=content))

    def _open_journal(self) -> None:
        self._journal_path = self.folder / layout.JOURNAL
        self._journal = JournalWriter(self._journal_path)
        self._held.callback(self._journal.close)

    def _journal_is_whole(self) -> bool:
        held = self._journal.stat()
        return held.st_size == self._spare.seek(0, os.SEEK_END) and _is_at(self._journal_path, held)

    def _repair(self) -> None:
        if not self.folder.exists():
            self._find_or_make_folder()
        if not _is_at(self._lock_path, self._lock_stat):
            self._lock()
        self._write_missing_files()
        if self._journal_is_whole():
            return
        self._journal.close()  # Windows replaces no open file
        try:
            replace_file(self.folder / layout.JOURNAL, self._copy_spare)
        finally:
            self._open_journal()
        log.warning(f"Something replaced, cut or removed the journal of {self.named}. It was written again.")

    def _copy_spare(self, path: Path) -> None:
        self._spare.seek(0)
        with path.open("wb") as file:
            shutil.copyfileobj(self._spare, file)

    def _find_or_make_folder(self) -> None:
        if not self.folder.parent.is_dir():
            raise StorageError(
                f"{self.folder.parent} was moved or removed during the run, so the run was stopped. "
                "If it was moved, the points are in it. Leave it in place while a run is written."
            )
        held = self._journal.stat()
        for other in self.folder.parent.iterdir():
            if _is_at(other / layout.JOURNAL, held):
                log.warning(f"{self.named} was renamed to {other.name}. The run goes on there.")
                self.named, self.folder = self.named.with_name(other.name), other
                self._lock_path, self._journal_path = other / layout.LOCK, other / layout.JOURNAL
                return
        self.folder.mkdir()


def _is_at(path: Path, file: os.stat_result) -> bool:
    try:
        return os.path.samestat(path.stat(), file)
    except OSError:
        return False


@functools.cache
def _software() -> dict[str, str]:
    system = {"python": platform.python_version(), "system": platform.platform()}
    return system | {package: version(package) for package in PACKAGES}

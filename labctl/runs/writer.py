"""A RunEngine callback that stores each run in a folder."""

import contextlib
import json
import os
import platform
import re
from datetime import datetime
from importlib.metadata import version
from pathlib import Path

import filelock
import tomli_w

from labctl.analysis.errors import InputError, StorageError
from labctl.runs import layout
from labctl.runs.journal import Document, JournalWriter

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


class RunWriter:
    """Subscribe it first: `RE.subscribe(RunWriter("runs"))`. `folder` is the latest run's."""

    def __init__(self, data: str | Path = "runs") -> None:
        self.data = Path(data)
        self.folder: Path | None = None
        self._journal: JournalWriter | None = None
        self._open = contextlib.ExitStack()
        self._failed = False

    def __call__(self, name: str, document: Document) -> None:
        try:
            if name == "start":
                self._begin(document)
            if self._journal:
                self._journal.write(name, document)
        except OSError as error:
            # The first failure ends the run. One for its stop document would only hide that.
            if not self._failed:
                self._failed = True
                raise storage_error(self.folder or self.data, error) from error
        finally:
            if name == "stop":
                self.close()

    def close(self) -> None:
        self._journal = None
        self._open.close()

    def _begin(self, start: Document) -> None:
        self.close()
        self._failed = False
        folder = self._create(start)
        try:
            self._open.enter_context(filelock.FileLock(folder / layout.LOCK, timeout=1, thread_local=False))
        except filelock.Timeout as error:
            raise InputError(f"Another process is writing {folder}. Wait for it, or stop it.") from error
        self._journal = self._open.enter_context(contextlib.closing(JournalWriter(folder / layout.JOURNAL)))
        self.folder = folder

    def _create(self, start: Document) -> Path:
        self.folder = None
        started = datetime.fromtimestamp(start["time"]).astimezone()
        plan = re.sub(r"[^A-Za-z0-9]+", "-", str(start.get("plan_name", "run")))[:40]
        simulated = bool(start.get("simulated"))
        folder = self.data / f"{started:%Y-%m-%d_%H%M%S}_{plan}_{start['uid'][:8]}{'_simulated' * simulated}"
        folder.mkdir(parents=True)
        manifest = {
            "format": layout.FORMAT,
            "id": start["uid"],
            "started": started.isoformat(),
            "software": {"python": platform.python_version(), "system": platform.platform()}
            | {package: version(package) for package in PACKAGES},
        }
        if "bench" in start:
            _write_to_disk(folder / layout.BENCH, tomli_w.dumps(start["bench"]))
        if simulated:
            (folder / layout.SIMULATED_MARK).write_text("This run is simulated. No atoms were measured.\n")
        _write_to_disk(folder / layout.MANIFEST, json.dumps(manifest, indent=2) + "\n")
        return folder


class AppendingWriter(RunWriter):
    """Adds a part to a stored run."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder.parent)
        self.folder = folder

    def _create(self, start: Document) -> Path:
        assert self.folder is not None
        return self.folder


def _write_to_disk(path: Path, text: str) -> None:
    with path.open("w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())


def storage_error(where: Path, error: OSError) -> StorageError:
    return StorageError(
        f"Cannot write to {where}: {error.strerror or error}. Free some space, or check the permissions."
    )

"""A RunEngine callback that stores each run in a folder."""

import contextlib
import json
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

    def __init__(self, data: str | Path = "runs", *, append_to: Path | None = None) -> None:
        self.data, self.folder, self._append_to = Path(data), append_to, append_to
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
        folder = self._append_to or self._create(start)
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
            (folder / layout.BENCH).write_text(tomli_w.dumps(start["bench"]), "utf-8")
        if simulated:
            (folder / layout.SIMULATED_MARK).write_text("This run is simulated. No atoms were measured.\n")
        (folder / layout.MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n", "utf-8")
        return folder


def storage_error(where: Path, error: OSError) -> StorageError:
    return StorageError(
        f"Cannot write to {where}: {error.strerror or error}. Free some space, or check the permissions."
    )

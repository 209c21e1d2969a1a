"""Reads a run folder: its identity, status, events and notes. `Run` adds what they mean for a sweep."""

# Listing thousands of runs is much slower with pathlib.
# ruff: noqa: PTH109, PTH110, PTH116, PTH117, PTH118, PTH123

import contextlib
import copy
import functools
import json
import logging
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.errors import InputError
from labctl.analysis.start_record import StartRecord
from labctl.runs import notes
from labctl.runs.notes import Note
from labctl.runs.parts import Part, read_parts
from labctl.runs.storage import layout
from labctl.runs.storage.files import is_being_written, shortest_name
from labctl.runs.storage.journal import Document, decode, last_line, read_journal

if TYPE_CHECKING:
    from labctl.benchfile.config import BenchConfig

Stamp = tuple[int, int, int]  # a journal's inode, size and time of change
log = logging.getLogger("labctl")


@dataclass
class _Contents:
    stamp: Stamp
    parts: list[Part]
    warnings: list[str]
    tables: dict[str, dict[str, NDArray[Any]]] = field(default_factory=dict)

    @functools.cached_property
    def waveform_places(self) -> list[tuple[str, int] | None]:
        return [part.waveforms.get(n) for part in self.parts for n in part.events.get("primary", {})]


@dataclass(frozen=True, slots=True)
class Summary:
    """What a list of runs shows. For a complete run, it comes from the journal's first and last line."""

    stamp: Stamp
    plan: str
    simulated: bool
    points: int
    ending: str | None
    first_note: Document


class RunReader:
    """What is read is current: the journal is read again when it has changed."""

    def __init__(self, folder: str | Path) -> None:
        self._named = os.fspath(folder)
        self._path = self._named if os.path.isabs(self._named) else os.path.join(os.getcwd(), self._named)
        self._read: _Contents | None = None
        self._summary: Summary | None = None
        self._bench: BenchConfig | None = None
        self._is_snapshot = False
        self._manifest_warnings: tuple[str, ...] = ()
        try:
            manifest = self._manifest()
            version, self.id = int(manifest["format"]), str(manifest["id"])
            if version <= layout.FORMAT:
                self.started = datetime.fromisoformat(manifest["started"])
                self.started = self.started if self.started.tzinfo else self.started.astimezone()
        except (OSError, ValueError, KeyError, TypeError) as error:
            version = layout.FORMAT
            self._identify_by_journal(f"Cannot read {self.folder / layout.MANIFEST} ({error}).")
        if version > layout.FORMAT:
            raise InputError(f"{folder} has format {version}, from a newer labctl. Upgrade labctl.")

    def _manifest(self) -> Any:
        with open(os.path.join(self._path, layout.MANIFEST), "rb", buffering=0) as file:
            return json.loads(file.read())

    def _identify_by_journal(self, problem: str) -> None:
        try:
            start = self.metadata
            self.id, self.started = start["uid"], datetime.fromtimestamp(start["time"]).astimezone()
        except (InputError, OverflowError, ValueError, OSError) as error:
            raise InputError(f"{problem} Copy the whole run folder.") from error
        self._manifest_warnings = (f"{problem} The run's id and time were taken from its journal.",)
        log.warning(self._manifest_warnings[0])

    def _stamp(self) -> Stamp:
        about = os.stat(os.path.join(self._path, layout.JOURNAL))
        return about.st_ino, about.st_size, about.st_mtime_ns

    def _contents(self, *, keep: bool = True) -> _Contents:
        contents = self._read
        if contents and self._is_snapshot:
            return contents
        try:
            if (stamp := self._stamp()) != (contents and contents.stamp):
                contents = _Contents(stamp, *read_parts(Path(self._path)))
        except OSError as error:
            if contents is None:  # otherwise it is gone, and what was read is all that is left
                raise InputError(f"Cannot read the journal of {self.folder}: {error.strerror}.") from error
        if not (contents and contents.parts):
            raise InputError(f"{self.folder} ended before anything was recorded. Start a new run.")
        if keep:
            self._read = contents
        return contents

    def snapshot(self) -> Self:
        """The run as it is now, for a calculation that needs the same points from start to end."""
        self._contents()
        still = copy.copy(self)
        still._is_snapshot = True
        return still

    def summary(self) -> Summary:
        """It keeps no events in memory. A complete run's points are counted by its stop document."""
        with contextlib.suppress(OSError):
            stamp = self._read.stamp if self._read and self._is_snapshot else self._stamp()
            if self._summary and self._summary.stamp == stamp:
                return self._summary
            if self._read is None and (part := self._ends()) and part.ending == "complete":
                return self._summarize(stamp, [part], part.sent.get("primary", 0))
        contents = self._contents(keep=False)
        points = sum(len(part.events.get("primary", ())) for part in contents.parts)
        return self._summarize(contents.stamp, contents.parts, points)

    def _summarize(self, stamp: Stamp, parts: list[Part], points: int) -> Summary:
        simulated = any(part.record.simulated for part in parts)
        simulated = simulated or os.path.exists(os.path.join(self._path, layout.SIMULATED_MARK))
        plan, note = parts[0].record.plan_name or "", notes.of_start(parts[0].start)
        self._summary = Summary(stamp, plan, simulated, points, parts[-1].ending, note)
        return self._summary

    def _ends(self) -> Part | None:
        """The start and the stop document alone, if the journal begins and ends with those of one part."""
        with open(os.path.join(self._path, layout.JOURNAL), "rb") as file:
            first, last = decode(file.readline()), decode(last_line(file))
        if not (first and last and (first[0], last[0]) == ("start", "stop") and "time" in first[1]):
            return None
        part = Part(first[1], last[1])
        return part if part.sent and last[1].get("run_start") == first[1].get("uid", "") else None

    @property
    def folder(self) -> Path:
        """The run's folder.

        Returns
        -------
        Path
            As it was given, or absolute once the working directory has changed.

        Examples
        --------
        >>> import labctl
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     run = labctl.sweep(bench, -5, 5, 3)
        >>> run.folder.parent.name
        'runs'
        """
        return shortest_name(self._named, self._path)

    @property
    def software(self) -> dict[str, str]:
        """The versions that stored the run, by package."""
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            return dict(self._manifest()["software"])
        return {}

    def documents(self) -> Iterator[tuple[str, Document]]:
        """Read the journal's Bluesky documents in order. Damaged lines are skipped.

        Yields
        ------
        name : str
            Such as "start" or "event".
        document : dict

        Examples
        --------
        >>> import labctl
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     run = labctl.sweep(bench, -5, 5, 3)
        >>> [name for name, document in run.documents()][-1]
        'stop'
        """
        try:
            yield from read_journal(Path(self._path, layout.JOURNAL))
        except OSError as error:
            raise InputError(f"Cannot read the journal of {self.folder}: {error.strerror}.") from error

    @property
    def parts(self) -> list[Part]:
        """The Bluesky runs in the journal: the first, and one for each resume."""
        return self._contents().parts

    @property
    def metadata(self) -> Document:
        """The first start document, with the user's `md` in it.

        Returns
        -------
        dict
            A copy. docs/run-format.md lists the keys that labctl writes.

        Examples
        --------
        >>> import labctl
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     run = labctl.sweep(bench, -5, 5, 3)
        >>> run.metadata["mode"]
        'step'
        """
        if self._read is None:
            with contextlib.suppress(OSError):
                if part := self._ends():
                    return part.start
        return copy.deepcopy(self._contents(keep=False).parts[0].start)

    @property
    def record(self) -> StartRecord:
        """What labctl wrote in the first start document."""
        return self.parts[0].record

    @property
    def plan(self) -> str:
        """The name of the plan.

        Returns
        -------
        str

        Examples
        --------
        >>> import labctl
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     run = labctl.sweep(bench, -5, 5, 3)
        >>> run.plan
        'angle_sweep'
        """
        return self.summary().plan

    @property
    def is_sweep(self) -> bool:
        """Whether it holds a pattern against the LO's angle."""
        record = self.record
        return record.mode in ("step", "fly", "adaptive") and "amplitude" in (record.fields or ())

    @property
    def simulated(self) -> bool:
        """Whether any part of the run was taken on simulated instruments.

        Returns
        -------
        bool

        Examples
        --------
        >>> import labctl
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     run = labctl.sweep(bench, -5, 5, 3)
        >>> run.simulated
        True
        """
        return self.summary().simulated

    @property
    def bench(self) -> "BenchConfig":
        """The bench file that the run was taken with."""
        from labctl.benchfile.load import load_bench  # listing runs needs none of its imports

        if self._bench is None:
            stored = self.folder / layout.BENCH
            try:
                self._bench = load_bench(stored)
            except InputError as error:
                if not self.record.bench:
                    raise
                self._bench = load_bench("paper", self.record.bench)
                if stored.exists():
                    log.warning(f"{error} The journal's copy of the bench was used.")
        return self._bench

    @property
    def kind(self) -> str:
        """For a result table. Only a dry run knows which atoms were simulated."""
        if (self.record.bench_origin or {}).get("dry_run"):
            return f"SIMULATED with {self.bench.truth().atoms.model} atoms"
        return "SIMULATED" if self.simulated else "measured"

    @property
    def status(self) -> str:
        """How the run ended. Asking writes nothing, and does not disturb a run in progress.

        Returns
        -------
        str
            "complete"; "interrupted", also after `RE.stop()` before the last point; "failed"; "running";
            or "killed" for a run that has neither a stop document nor a writer.

        Examples
        --------
        >>> import labctl
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     run = labctl.sweep(bench, -5, 5, 3)
        >>> run.status
        'complete'
        """
        if ending := self.summary().ending:
            return ending
        if is_being_written(self._path):
            return "running"
        # It may have ended since the journal was read. A snapshot then lacks the end.
        if self._is_snapshot:
            with contextlib.suppress(OSError):
                if self._stamp() != self.summary().stamp:
                    return "running"
        return self.summary().ending or "killed"

    @property
    def points(self) -> int:
        """The number of stored points, which are the events of the primary stream.

        Returns
        -------
        int

        Examples
        --------
        >>> import labctl
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     run = labctl.sweep(bench, -5, 5, 3)
        >>> run.points
        3
        """
        if self._read is None:  # a loop over many runs must not keep them all in memory
            return sum(len(part.events.get("primary", ())) for part in self._contents(keep=False).parts)
        return len(self.events())

    @property
    def bench_seconds(self) -> float:
        """How long the bench took, or would have taken in a dry run.

        Returns
        -------
        float
            In seconds, summed over resumes. It is 0 for a plan that does not read the bench's clock.

        Examples
        --------
        >>> import labctl
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     run = labctl.sweep(bench, -5, 5, 3)
        >>> 1 < run.bench_seconds < 60
        True
        """
        total = 0.0
        for part in self.parts:
            if (began := part.record.clock) is not None:
                times = (e["data"].get("clock") for stream in part.events.values() for e in stream.values())
                total += max((t for t in times if isinstance(t, int | float)), default=began) - began
        return total

    def damage(self) -> list[str]:
        """A warning for each thing in the folder that cannot be read."""
        return [*self._manifest_warnings, *self._contents().warnings, *self._annotations().warnings]

    @property
    def settings(self) -> dict[str, dict[str, tuple[Any, str]]]:
        """What the instruments reported before the first point.

        Returns
        -------
        dict
            `{role: {name: (value, unit)}}`. It is empty for a plan that records no settings.

        Examples
        --------
        >>> import labctl
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     run = labctl.sweep(bench, -5, 5, 3)
        >>> run.settings["lo"]["power"]
        (-17.0, 'dBm')
        """
        part = next((p for p in self.parts if p.events.get("settings") and "settings" in p.descriptors), None)
        if part is None:  # a guarded stock plan has them in its start document
            stated = (self.record.settings or {}).items()
            return {role: {name: tuple(pair) for name, pair in table.items()} for role, table in stated}
        descriptor = part.descriptors["settings"][0]
        values = next(iter(part.events["settings"].values()))["data"]
        settings = {}
        for role in self.record.instruments or ():
            configuration = descriptor["configuration"].get(role, {})
            # A digitizer's readings are those of a trigger, and none has been made yet.
            read = () if role == "digitizer" else descriptor["object_keys"].get(role, ())
            keys = descriptor["data_keys"] | configuration.get("data_keys", {})
            found = {key: values.get(key) for key in read} | configuration.get("data", {})
            settings[role] = {
                "angle" if key == role else key.removeprefix(f"{role}_"): (
                    value,
                    keys.get(key, {}).get("units", ""),
                )
                for key, value in found.items()
            }
        return settings

    def _annotations(self) -> notes.Annotations:
        return notes.read(self._path, self.summary().first_note)

    @property
    def notes(self) -> list[Note]:
        """The notes, oldest first.

        Returns
        -------
        list of Note
            Each has a `time` and a `text`.

        Examples
        --------
        >>> import labctl
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     run = labctl.sweep(bench, -5, 5, 3)
        >>> run.annotate("absorber moved")
        >>> [note.text for note in run.notes]
        ['absorber moved']
        """
        return self._annotations().notes

    @property
    def tags(self) -> list[str]:
        """The tags, in the order in which they were added.

        Returns
        -------
        list of str

        Examples
        --------
        >>> import labctl
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     run = labctl.sweep(bench, -5, 5, 3)
        >>> run.tags
        []
        """
        return self._annotations().tags

    def annotate(self, note: str = "", *, tags: Iterable[str] = (), untag: Iterable[str] = ()) -> None:
        """Add a note, and add or remove tags. The journal is not touched.

        Parameters
        ----------
        note : str
            Any text.
        tags, untag : iterable of str
            Tags to add and to remove. A tag is one word without commas.

        Examples
        --------
        >>> import labctl
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     run = labctl.sweep(bench, -5, 5, 3)
        >>> run.annotate("absorber moved", tags=["cell-7"])
        >>> run.tags
        ['cell-7']
        """
        notes.append(self.folder, note, tags, untag)

    def events(self, stream: str = "primary") -> list[Document]:
        """A stream's event documents, with pages unpacked. Do not change them."""
        return [event for part in self.parts for event in part.events.get(stream, {}).values()]

    def table(self, stream: str = "primary") -> dict[str, NDArray[Any]]:
        """A stream's readings, under the devices' own keys and in their units.

        Parameters
        ----------
        stream : str
            Such as "primary", the points, or "noise_floor".

        Returns
        -------
        dict of ndarray
            A fresh array for each key, with a row for each event. An unknown number is NaN. Readings that
            differ in shape make an array of objects.

        Examples
        --------
        >>> import labctl
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     run = labctl.sweep(bench, -5, 5, 3)
        >>> run.table()["rail"].round().astype(int).tolist()
        [-5, 0, 5]
        """
        contents = self._contents()
        if stream not in contents.tables:
            rows = [e["data"] for part in contents.parts for e in part.events.get(stream, {}).values()]
            keys = dict.fromkeys(key for row in rows for key in row)
            contents.tables[stream] = {key: _column([row.get(key) for row in rows]) for key in keys}
        return copy.deepcopy(contents.tables[stream])

    def has_waveform(self, row: int) -> bool:
        return self._waveform_place(row) is not None

    def _waveform_place(self, row: int) -> tuple[str, int] | None:
        places = self._contents().waveform_places
        return places[row] if -len(places) <= row < len(places) else None

    def waveform(self, row: int) -> NDArray[np.float32]:
        """The detector's samples behind one point of a sweep that kept its waveforms.

        Parameters
        ----------
        row : int
            The row of `table()`.

        Returns
        -------
        ndarray
            In volts, with the shape (averages, samples). The column `waveform_interval` of `table()` gives
            the seconds between samples.

        Examples
        --------
        >>> import labctl
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     run = labctl.sweep(bench, -5, 5, 3, waveforms=True)
        >>> run.waveform(0).ndim
        2
        """
        import h5py

        if (place := self._waveform_place(row)) is None:
            raise InputError(
                f"{self.folder} has no waveform for row {row}. Sweep with --waveforms to keep them."
            )
        try:
            with h5py.File(self.folder / place[0], "r", locking=False) as file:
                return np.asarray(file["waveform"][place[1]])
        except (OSError, LookupError) as error:
            raise InputError(f"Cannot read {self.folder / place[0]}. Copy the whole run folder.") from error


def _column(values: list[Any]) -> NDArray[Any]:
    texts = [isinstance(value, str) for value in values if value is not None]
    if any(texts) and all(texts):
        return np.array([value or "" for value in values])
    values = [np.nan if value is None else value for value in values]
    if not any(texts):
        with contextlib.suppress(ValueError, TypeError, OverflowError):
            array = np.array(values)
            return array.astype(float) if array.dtype == object and array.ndim > 1 else array
    return np.fromiter(values, object, len(values))

"""A stored run, read back."""

import functools
import html
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import filelock
import numpy as np
from numpy.typing import NDArray

from labctl.analysis.errors import InputError
from labctl.analysis.pattern import Pattern
from labctl.analysis.start_record import StartRecord
from labctl.runs import dataframes, layout, notes, sweep_data
from labctl.runs.journal import Document, read_journal
from labctl.runs.notes import Note

if TYPE_CHECKING:
    from labctl.benchfile.config import BenchConfig

STATUSES = {"success": "complete", "abort": "interrupted", "fail": "failed"}


@dataclass
class Part:
    """One Bluesky run. Each `resume` adds one to the journal."""

    start: Document
    stop: Document | None = None
    descriptors: dict[str, Document] = field(default_factory=dict)  # by stream
    events: dict[str, dict[int, Document]] = field(default_factory=dict)  # by stream and seq_num
    waveforms: dict[int, tuple[str, int]] = field(default_factory=dict)  # file and row, by seq_num

    @functools.cached_property
    def record(self) -> StartRecord:
        return StartRecord.read(self.start)


class Run:
    """Opens whatever a run left behind, however it ended."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        try:
            manifest = json.loads((folder / layout.MANIFEST).read_bytes())
            version, self.id = int(manifest["format"]), str(manifest["id"])
            if version > layout.FORMAT:
                raise InputError(f"{folder} has format {version}, from a newer labctl. Upgrade labctl.")
            self.started = datetime.fromisoformat(manifest["started"])
            self.software: dict[str, str] = manifest["software"]
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"Cannot read {folder / layout.MANIFEST} ({error}). Copy the whole run folder."
            ) from error
        self._damaged: list[int] = []

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"

    def _repr_html_(self) -> str:
        rows = {
            "Run": f"{self.id[:8]}{' (SIMULATED)' * self.simulated}",
            "Plan": self.plan,
            "Started": f"{self.started:%Y-%m-%d %H:%M}",
            "Points": f"{self.points}, {self.status}",
            "Tags": ", ".join(self.tags),
            "Notes": " ".join(note.text for note in self.notes),
            "Folder": str(self.folder),
        }
        cells = (
            f'<tr><th>{k}</th><td style="text-align:left">{html.escape(v)}</td></tr>'
            for k, v in rows.items()
            if v
        )
        return f"<table>{''.join(cells)}</table>"

    def documents(self) -> Iterator[tuple[str, Document]]:
        """The journal's Bluesky documents, as `(name, document)`."""
        self._damaged = []
        try:
            yield from read_journal(self.folder / layout.JOURNAL, self._damaged)
        except OSError as error:
            raise InputError(f"Cannot read the journal of {self.folder}: {error.strerror}.") from error

    @functools.cached_property
    def parts(self) -> list[Part]:
        parts: list[Part] = []
        streams: dict[str, str] = {}
        files: dict[str, str] = {}
        try:
            for name, document in self.documents():
                if name == "start":
                    parts.append(Part(document))
                elif name == "descriptor":
                    if document["run_start"] != parts[-1].start["uid"]:  # a resume whose start was lost
                        parts.append(Part(parts[0].start | {"uid": document["run_start"]}))
                    streams[document["uid"]] = document["name"]
                    parts[-1].descriptors[document["name"]] = document
                elif name == "event":
                    # A point that was taken again after a pause repeats its number, and the last one counts.
                    stream = parts[-1].events.setdefault(streams[document["descriptor"]], {})
                    stream[document["seq_num"]] = document
                elif name == "stream_resource":
                    files[document["uid"]] = document["uri"].rpartition("/")[2]  # the folder may have moved
                elif name == "stream_datum":
                    place = (files[document["stream_resource"]], document["indices"]["start"])
                    parts[-1].waveforms[document["seq_nums"]["start"]] = place
                elif name == "stop":
                    parts[-1].stop = document
        except (LookupError, TypeError, AttributeError) as error:
            raise InputError(f"The journal of {self.folder} is damaged. Restore it from a copy.") from error
        if not parts:
            raise InputError(f"{self.folder} ended before anything was recorded. Start a new run.")
        return parts

    @property
    def metadata(self) -> Document:
        """The first start document."""
        return self.parts[0].start

    @property
    def record(self) -> StartRecord:
        """What labctl wrote in the first start document."""
        return self.parts[0].record

    @property
    def plan(self) -> str:
        return str(self.metadata.get("plan_name", ""))

    @property
    def is_sweep(self) -> bool:
        """Whether it holds a pattern against the LO's angle."""
        return "mode" in self.metadata and "fields" in self.metadata

    @property
    def simulated(self) -> bool:
        return any(part.start.get("simulated") for part in self.parts)

    @functools.cached_property
    def bench(self) -> "BenchConfig":
        from labctl.benchfile.load import load_bench  # listing runs needs none of its imports

        if not (self.folder / layout.BENCH).exists() and "bench" in self.metadata:
            return load_bench("paper", self.metadata["bench"])
        return load_bench(self.folder / layout.BENCH)

    @property
    def kind(self) -> str:
        """For a result table. Only a dry run knows which atoms were simulated."""
        if self.metadata.get("bench_origin", {}).get("dry_run"):
            return f"SIMULATED with {self.bench.truth().atoms.model} atoms"
        return "SIMULATED" if self.simulated else "measured"

    @property
    def status(self) -> str:
        """complete, interrupted, failed, running, or killed for one that left no stop document."""
        if not self.parts[-1].stop:
            try:
                with filelock.FileLock(self.folder / layout.LOCK, timeout=0):
                    pass
            except filelock.Timeout:
                return "running"
            except OSError:  # a folder that is read-only
                pass
            for cached in ("parts", "_waveform_places"):  # it may have ended since they were read
                vars(self).pop(cached, None)
        stop = self.parts[-1].stop
        return STATUSES.get(stop.get("exit_status", ""), "failed") if stop else "killed"

    @property
    def points(self) -> int:
        return len(self.events())

    @property
    def bench_seconds(self) -> float:
        """How long the bench took, or would have taken."""
        total = 0.0
        for part in self.parts:
            began = part.start.get("clock", 0.0)
            times = [
                e["data"].get("clock", began) for stream in part.events.values() for e in stream.values()
            ]
            total += max(times, default=began) - began
        return total

    @property
    def warnings(self) -> list[str]:
        """What went wrong while it ran, or since."""
        incidents = [str(event["data"]["incident"]) for event in self.events("incidents")]
        damage = [f"Line {number} of the journal is damaged, and was skipped." for number in self._damaged]
        return [*incidents, *damage, *sweep_data.gain_warnings(self)]

    @property
    def settings(self) -> dict[str, dict[str, tuple[Any, str]]]:
        """By role and name: what the instruments reported before the first point, each with its unit."""
        part = next((part for part in self.parts if part.events.get("settings")), None)
        if part is None:
            return {}
        descriptor, values = (
            part.descriptors["settings"],
            next(iter(part.events["settings"].values()))["data"],
        )
        settings = {}
        for role in self.metadata.get("instruments", {}):
            configuration = descriptor["configuration"].get(role, {})
            # A digitizer's readings are those of a trigger, and none has been made yet.
            read = () if role == "digitizer" else descriptor["object_keys"].get(role, ())
            keys = descriptor["data_keys"] | configuration.get("data_keys", {})
            settings[role] = {
                "angle" if key == role else key.removeprefix(f"{role}_"): (value, keys[key].get("units", ""))
                for key, value in ({key: values[key] for key in read} | configuration.get("data", {})).items()
            }
        return settings

    @property
    def notes(self) -> list[Note]:
        return notes.read(self.folder, self.metadata)[0]

    @property
    def tags(self) -> list[str]:
        return notes.read(self.folder, self.metadata)[1]

    def annotate(self, note: str = "", *, tags: Iterable[str] = (), untag: Iterable[str] = ()) -> None:
        """Add a note, and add or remove tags. The journal is not touched."""
        notes.append(self.folder, note, tags, untag)

    def events(self, stream: str = "primary") -> list[Document]:
        return [event for part in self.parts for event in part.events.get(stream, {}).values()]

    def table(self, stream: str = "primary") -> dict[str, NDArray[Any]]:
        """A stream's readings, one array for each key. What is unknown is NaN."""
        rows = [event["data"] for event in self.events(stream)]
        keys = dict.fromkeys(key for row in rows for key in row)
        return {key: np.array([np.nan if row.get(key) is None else row[key] for row in rows]) for key in keys}

    @functools.cached_property
    def _waveform_places(self) -> list[tuple[str, int] | None]:
        return [
            part.waveforms.get(number) for part in self.parts for number in part.events.get("primary", {})
        ]

    def waveform(self, row: int) -> NDArray[np.float32]:
        """The volts behind one row of `table()`, as (averages, samples)."""
        import h5py

        places = self._waveform_places
        if not -len(places) <= row < len(places) or (place := places[row]) is None:
            raise InputError(
                f"{self.folder} has no waveform for row {row}. Sweep with --waveforms to keep them."
            )
        try:
            with h5py.File(self.folder / place[0], "r", locking=False) as file:
                return np.asarray(file["waveform"][place[1]])
        except OSError as error:
            raise InputError(f"Cannot read {self.folder / place[0]}. Copy the whole run folder.") from error

    def to_pandas(self) -> Any:
        """The columns of the CSV export, as a DataFrame. Their units are in its `attrs`."""
        return dataframes.to_pandas(self)

    def to_xarray(self) -> Any:
        """The columns of the CSV export, as a Dataset. A sweep's dimension is `lo_angle_deg`."""
        return dataframes.to_xarray(self)

    def patterns(self) -> list[Pattern]:
        return sweep_data.patterns(self)

    def theory(self) -> tuple[NDArray[np.float64], NDArray[np.float64]] | None:
        """LO angles in degrees, and the volts that the bench file predicts there."""
        return sweep_data.theory(self)

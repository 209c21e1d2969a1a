"""Sorts a journal's documents into Bluesky runs and streams. A damaged line costs only itself."""

import contextlib
import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from labctl.analysis.start_record import StartRecord
from labctl.runs.storage import layout
from labctl.runs.storage.journal import Document, read_journal, read_lines

_STATUSES = {"success": "complete", "abort": "interrupted"}
_DESCRIPTOR_NAME = re.compile(rb'"name":"([\w-]+)","object_keys"')
_WAVEFORM_FILE = re.compile(r"waveforms-\d+\.h5")
_MALFORMED = (LookupError, TypeError, AttributeError, ValueError)


@dataclass
class Part:
    """One Bluesky run. Each `resume` adds one to the journal."""

    start: Document
    stop: Document | None = None
    descriptors: dict[str, list[Document]] = field(default_factory=dict)  # by stream
    events: dict[str, dict[int, Document]] = field(default_factory=dict)  # by stream and seq_num
    waveforms: dict[int, tuple[str, int]] = field(default_factory=dict)  # file and row, by seq_num

    @functools.cached_property
    def record(self) -> StartRecord:
        return StartRecord.read(self.start)

    @property
    def sent(self) -> dict[str, int]:
        """How many events Bluesky sent in each stream, by the stop document."""
        counts = (self.stop or {}).get("num_events")
        return {k: n for k, n in counts.items() if isinstance(n, int)} if isinstance(counts, dict) else {}

    @property
    def ending(self) -> str | None:
        """complete, interrupted or failed; None without a stop document."""
        if self.stop is None:
            return None
        ending = _STATUSES.get(str(self.stop.get("exit_status")), "failed")
        # RE.stop() ends a plan early and calls that a success.
        return "interrupted" if ending == "complete" and self._ended_early() else ending

    def _ended_early(self) -> bool:
        counts, record = {name: len(events) for name, events in self.events.items()} | self.sent, self.record
        if not record.fields:  # someone else's plan may put its points in any stream
            streams = counts.keys() - {"baseline", "incidents", "interruptions"}
            streams = {stream for stream in streams if not _is_log(stream)} or streams
            return max((counts[stream] for stream in streams), default=0) < (record.num_points or 0)
        if record.mode in ("step", "fly"):
            return counts.get("primary", 0) < (record.num_points or 0)
        return counts.get("settings", 0) < 2  # our plans read them before and after the points


def read_parts(folder: Path) -> tuple[list[Part], list[str]]:
    """The parts of the journal in `folder`, and a warning for each kind of loss."""
    reader = _PartsReader(folder)
    for number, entries, bad_line in read_lines(folder / layout.JOURNAL):
        if bad_line:
            reader.note_damage(number, bad_line)
        for name, document in entries:
            try:
                reader.add(name, document, number)
            except _MALFORMED:
                reader.note_damage(number)
    return reader.finish()


@dataclass
class _Orphans:
    """Events whose descriptor is lost."""

    part: Part
    stream: str | None  # if the damaged line still shows it
    events: dict[int, Document] = field(default_factory=dict)


class _PartsReader:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._parts: list[Part] = []
        self._without_start: list[Part] = []
        self._descriptors: dict[str, tuple[Part, Document]] = {}
        self._orphans: dict[str, _Orphans] = {}
        self._files: dict[str, str] = {}
        self._damaged: set[int] = set()
        self._just_damaged = False
        self._damaged_stream: str | None = None
        self._misfits: list[tuple[int, Document]] = []
        self._fitting: set[str] = set()  # descriptors that have an event with just their keys

    def note_damage(self, number: int, line: bytes = b"") -> None:
        self._damaged.add(number)
        self._just_damaged = True
        if found := _DESCRIPTOR_NAME.search(line):
            self._damaged_stream = found[1].decode()

    def add(self, name: str, document: Document, number: int) -> None:
        if name == "start":
            _require(document, uid=str, time=int | float)
            self._parts.append(Part(document))
        elif name == "descriptor":
            self._add_descriptor(document)
        elif name == "event":
            self._add_event(document, number)
        elif name == "event_page":
            for event in _unpacked(document):
                self._add_event(event, number)
        elif name == "stream_resource":
            self._add_file(document)
        elif name == "stream_datum":
            self._add_waveform(document)
        elif name == "stop":
            _require(document, exit_status=str, time=int | float)
            self._part_of(document["run_start"]).stop = document
        elif name not in ("resource", "datum", "datum_page", "bulk_events", "bulk_datum"):
            raise ValueError(name)
        self._just_damaged = False

    def finish(self) -> tuple[list[Part], list[str]]:
        for number, event in self._misfits:
            if event["descriptor"] in self._fitting:  # so it is not the descriptor that is damaged
                part, descriptor = self._descriptors[event["descriptor"]]
                events = part.events[descriptor["name"]]
                if events.get(event["seq_num"]) is event:
                    del events[event["seq_num"]]
                self._damaged.add(number)
        warnings = [f"Line {n} of the journal is damaged, and was skipped." for n in sorted(self._damaged)]
        for uid, orphans in self._orphans.items():
            warnings.append(self._adopt(uid, orphans))
        # The parts of a run share their plan and their bench.
        whole = next((p.start for p in self._parts if all(p is not q for q in self._without_start)), {})
        for part in self._without_start:
            times = [event["time"] for events in part.events.values() for event in events.values()]
            shared = {key: value for key, value in whole.items() if key != "num_points"}
            part.start = shared | part.start | {"time": min(times, default=0.0)}
        if self._without_start and not whole:
            warnings.append("The start document is lost, so the readings keep their devices' names.")
        for part in self._parts if not warnings else ():
            for stream, events in part.events.items():
                if part.ending == "complete" and (lost := part.sent.get(stream, 0) - len(events)) > 0:
                    warnings.append(f"The journal lacks {lost} of the events of the stream {stream}.")
        return self._parts, warnings

    @functools.cached_property
    def _backup(self) -> dict[str, Document]:
        with contextlib.suppress(OSError):
            return {str(doc.get("uid")): doc for _, doc in read_journal(self._folder / layout.HEADERS)}
        return {}

    def _part_of(self, uid: str) -> Part:
        if known := next((part for part in self._parts if part.start["uid"] == uid), None):
            return known
        if uid in self._backup:
            self._parts.append(Part(self._backup[uid]))
        elif not self._parts or self._parts[-1].stop or self._just_damaged:
            self._parts.append(Part({"uid": str(uid)}))
            self._without_start.append(self._parts[-1])
        return self._parts[-1]  # if none is new, it is the id that is damaged

    def _add_descriptor(self, descriptor: Document) -> None:
        descriptor = {"configuration": {}, "object_keys": {}} | descriptor
        _require(descriptor, uid=str, name=str, data_keys=dict, configuration=dict, object_keys=dict)
        part = self._part_of(descriptor["run_start"])
        part.descriptors.setdefault(descriptor["name"], []).append(descriptor)
        self._descriptors[descriptor["uid"]] = part, descriptor

    def _add_event(self, event: Document, number: int) -> None:
        _require(event, descriptor=str, seq_num=int, data=dict, time=int | float)
        uid = event["descriptor"]
        if uid not in self._descriptors and uid in self._backup:
            self._add_descriptor(self._backup[uid])
        if uid not in self._descriptors:
            if uid not in self._orphans:
                self._orphans[uid] = _Orphans(self._parts[-1], self._damaged_stream)
                self._damaged_stream = None
            self._orphans[uid].events[event["seq_num"]] = event
            return
        part, descriptor = self._descriptors[uid]
        stream = descriptor["name"]
        events = part.events.setdefault(stream, {})
        # After a pause Bluesky repeats numbers. A point was then taken again, but a monitor's value is new.
        events[len(events) + 1 if _is_log(stream) else event["seq_num"]] = event
        if event["data"].keys() <= descriptor["data_keys"].keys():
            self._fitting.add(uid)
        elif descriptor["data_keys"].keys() - event["data"].keys():
            self._misfits.append((number, event))

    def _add_file(self, resource: Document) -> None:
        name = resource["uri"].rpartition("/")[2]  # the folder may have moved
        self._files[resource["uid"]] = name if _WAVEFORM_FILE.fullmatch(name) else ""

    def _add_waveform(self, datum: Document) -> None:
        uid = datum["stream_resource"]
        if uid not in self._files and uid in self._backup:
            self._add_file(self._backup[uid])
        if name := self._files.get(uid):
            self._parts[-1].waveforms[datum["seq_nums"]["start"]] = name, int(datum["indices"]["start"])

    def _adopt(self, uid: str, orphans: _Orphans) -> str:
        """Put events without a descriptor in their stream, where that is certain. Returns the warning."""
        part, count = orphans.part, len(orphans.events)
        fitting = [
            stream
            for stream, sent in part.sent.items()
            if orphans.events.keys() == set(range(1, sent + 1)) - part.events.get(stream, {}).keys()
        ]
        stream = fitting[0] if len(fitting) == 1 else orphans.stream or f"unknown-{uid[:8]}"
        part.events[stream] = dict(sorted((orphans.events | part.events.get(stream, {})).items()))
        return f"The journal lacks the descriptor of {count} events. They are in the stream {stream}."


def _is_log(stream: str) -> bool:
    return "monitor" in stream or stream == "interruptions"


def _require(document: Mapping[str, Any], **kinds: Any) -> None:
    if not all(isinstance(document[key], kind) for key, kind in kinds.items()):
        raise TypeError("a value has the wrong type")


def _unpacked(page: Document) -> list[Document]:
    """As event_model.unpack_event_page, whose package is slow to import."""
    return [
        {key: page[key][row] for key in ("uid", "time", "seq_num")}
        | {
            table: {key: column[row] for key, column in page.get(table, {}).items()}
            for table in ("data", "timestamps", "filled")
        }
        | {"descriptor": page["descriptor"]}
        for row in range(len(page["seq_num"]))
    ]

"""A run's notes and tags. The first are in its start document, and later ones in notes.jsonl."""

import contextlib
import re
import time
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from labctl.analysis.errors import InputError
from labctl.runs.storage import layout
from labctl.runs.storage.files import storage_error
from labctl.runs.storage.journal import Document, JournalWriter, encode, read_journal


@dataclass(frozen=True)
class Note:
    time: datetime
    text: str


class Annotations(NamedTuple):
    notes: list[Note]
    tags: list[str]
    warnings: list[str]


def as_metadata(note: str = "", tags: Iterable[str] = ()) -> dict[str, Any]:
    """For a start document, or an entry of the log."""
    tags = [tags] if isinstance(tags, str) else list(tags)
    for tag in tags:
        if not (tag.isprintable() and re.fullmatch(r"[^\s,]{1,80}", tag)):
            raise InputError(f"{tag!r} is no tag. Give one word without commas, or write a note.")
    return {key: value for key, value in (("note", note.strip()), ("tags", tags)) if value}


def append(folder: Path, note: str, tags: Iterable[str], untag: Iterable[str]) -> None:
    entry = {"time": time.time(), **as_metadata(note, tags), "untag": as_metadata(tags=untag).get("tags", [])}
    try:
        with contextlib.closing(JournalWriter(folder / layout.NOTES)) as log:
            log.append(encode("note", entry))
    except OSError as error:
        raise storage_error(folder, error) from error


def of_start(start: Document) -> Document:
    """The note and the tags of a start document, as an entry of the log."""
    entry: Document = {key: start[key] for key in ("note", "tags") if key in start}
    return entry and entry | {"time": start["time"]}


def read(folder: str, first: Document) -> Annotations:
    """The entry `first`, then the folder's log."""
    entries, damaged, warnings = [first], list[int](), []
    if (log := Path(folder, layout.NOTES)).exists():
        try:
            entries += [entry for _, entry in read_journal(log, damaged)]
        except OSError as error:
            warnings.append(f"Cannot read {layout.NOTES}: {error.strerror}.")
    warnings += [f"Line {number} of {layout.NOTES} is damaged, and was skipped." for number in damaged]
    notes, tags = [], list[str]()
    for entry in entries:
        try:
            if entry.get("note"):
                notes.append(Note(datetime.fromtimestamp(entry["time"]).astimezone(), str(entry["note"])))
        except (KeyError, TypeError, ValueError, OverflowError, OSError):
            warnings.append(f"The time of the note {entry['note']!r} is damaged, so it was skipped.")
        # A plan's own metadata may hold anything under these keys.
        added, removed = (_words(entry.get(key)) for key in ("tags", "untag"))
        tags = [tag for tag in dict.fromkeys(tags + added) if tag not in removed]
    return Annotations(notes, tags, warnings)


def _words(value: object) -> list[str]:
    return [str(word) for word in value] if isinstance(value, list) else [str(value)] * bool(value)

"""Reads and appends to a journal: a file with one `[name, document]` of JSON on each line."""

import contextlib
import json
import os
import re
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from labctl.analysis.strict_json import plain

Document = dict[str, Any]
Entry = tuple[str, Document]
_ENTRY_START = re.compile(r'\["[a-z_]+", ?\{')


def encode(name: str, document: Document) -> bytes:
    return json.dumps([name, plain(document)], default=_fallback, separators=(",", ":")).encode() + b"\n"


def _fallback(value: object) -> Any:
    return plain(list(value)) if isinstance(value, set | frozenset | range | deque) else str(value)


class JournalWriter:
    """Appends whole lines. Each is on the disk when the call returns."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("a+b", buffering=0)
        try:
            # A kill can tear the last line, which would spoil the next one too.
            if (tail := last_line(self._file)) and not tail.endswith(b"\n"):
                if decode(tail) or _intact_entries(tail):
                    self._file.write(b"\n")
                else:
                    self._file.truncate(self.stat().st_size - len(tail))
        except OSError:
            self.close()
            raise

    def append(self, line: bytes) -> None:
        rest = memoryview(line)
        end = self._file.seek(0, os.SEEK_END)
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
            os.fsync(self._file.fileno())
        except OSError:
            with contextlib.suppress(OSError):
                self._file.truncate(end)
            raise

    def stat(self) -> os.stat_result:
        return os.fstat(self._file.fileno())

    def close(self) -> None:
        self._file.close()


def read_journal(path: Path, damaged: list[int] | None = None) -> Iterator[Entry]:
    """The documents in order. A torn last line is skipped; the numbers of other bad lines go to `damaged`."""
    for number, entries, bad_line in read_lines(path):
        if bad_line and damaged is not None:
            damaged.append(number)
        yield from entries


def read_lines(path: Path) -> Iterator[tuple[int, list[Entry], bytes]]:
    """Each line's number, the documents on it, and the line itself if it is damaged."""
    with path.open("rb") as file:
        for number, line in enumerate(file, start=1):
            if entry := decode(line):
                yield number, [entry], b""
            elif (entries := _intact_entries(line)) or (line.endswith(b"\n") and line.strip()):
                yield number, entries, line


def last_line(file: BinaryIO) -> bytes:
    size, length = file.seek(0, os.SEEK_END), 1024
    while True:
        file.seek(max(size - length, 0))
        tail = file.read(min(length, size))
        if (cut := tail.rfind(b"\n", 0, -1)) >= 0 or length >= size:
            return tail[cut + 1 :]
        length *= 8


def decode(line: bytes) -> Entry | None:
    try:
        name, document = json.loads(line)
    except (ValueError, TypeError, RecursionError):
        return None
    return (name, document) if isinstance(name, str) and isinstance(document, dict) else None


def _intact_entries(line: bytes) -> list[Entry]:
    """Damage to a line's end joins it to the next, which may still be whole."""
    text, entries, end = line.decode("utf-8", "replace"), [], 0
    for match in _ENTRY_START.finditer(text):
        if match.start() >= end:
            with contextlib.suppress(ValueError, RecursionError):
                (name, document), stop = json.JSONDecoder().raw_decode(text, match.start())
                if document.keys() & {"uid", "time"} and "\ufffd" not in text[match.start() : stop]:
                    entries.append((name, document))
                    end = stop
    return entries

"""The record of a run: one `[name, document]` on each line, on the disk before the plan goes on."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from labctl.analysis.strict_json import plain

Document = dict[str, Any]


def encode(name: str, document: Document) -> bytes:
    return json.dumps([name, plain(document)], default=str, separators=(",", ":")).encode() + b"\n"


class JournalWriter:
    def __init__(self, path: Path) -> None:
        self._file = path.open("a+b", buffering=0)
        self._file.seek(0)
        old = self._file.read()
        tail = old.rpartition(b"\n")[2]
        # A kill can tear the last line, which would spoil the next one too.
        if tail and _decode(tail):
            self._file.write(b"\n")
        elif tail:
            self._file.truncate(len(old) - len(tail))

    def write(self, name: str, document: Document) -> None:
        line = memoryview(encode(name, document))
        end = self._file.seek(0, os.SEEK_END)
        try:
            while line:
                line = line[self._file.write(line) :]
            os.fsync(self._file.fileno())
        except OSError:
            with contextlib.suppress(OSError):
                self._file.truncate(end)
            raise

    def close(self) -> None:
        self._file.close()


def read_journal(path: Path, damaged: list[int] | None = None) -> Iterator[tuple[str, Document]]:
    """The documents in order. A torn last line is skipped; the numbers of other bad lines go to `damaged`."""
    with path.open("rb") as file:
        for number, line in enumerate(file, start=1):
            if entry := _decode(line):
                yield entry
            elif damaged is not None and line.endswith(b"\n") and line.strip():
                damaged.append(number)


def _decode(line: bytes) -> tuple[str, Document] | None:
    try:
        name, document = json.loads(line)
    except (ValueError, TypeError, RecursionError):
        return None
    return (name, document) if isinstance(name, str) and isinstance(document, dict) else None

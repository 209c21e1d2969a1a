"""One channel of a binary file, and reads that are checked against the file's size."""

import re
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from labctl.analysis.errors import InputError

MOST_BYTES = 4_000_000_000
MOST_COLUMNS = 500
MOST_SAMPLES = 100_000_000

PEAK_DETECT = "is a peak-detect or envelope record, which holds extremes and not samples"
NOT_IN_TIME = "is no record against time"
LOGIC = "is a logic channel"


@dataclass(frozen=True, eq=False)
class Channel:
    """Its samples are `codes * step + zero`, in `unit`."""

    name: str
    codes: NDArray[Any]
    interval: float | None  # None where the file does not say
    unit: str = "V"  # empty where the file does not say
    step: float = 1.0
    zero: float = 0.0
    number: int | None = None  # what `--column` calls it, where that is not the number in its name
    notes: tuple[str, ...] = ()
    flaw: str = ""  # why it cannot be measured; completes a sentence that starts with its name

    def samples(self) -> NDArray[np.float64]:
        if not (0 < abs(self.step) < 1e30 and abs(self.zero) < 1e30):
            raise damaged(f"{self.name} has a scale of {self.step:g} and an offset of {self.zero:g}")
        with np.errstate(all="ignore"):
            values: NDArray[np.float64] = np.multiply(self.codes, self.step, dtype=np.float64)
            if self.zero:
                values += self.zero
        return values


def flawed(name: str, flaw: str) -> Channel:
    return Channel(name, np.empty(0), None, flaw=flaw)


def damaged(what: str) -> InputError:
    return InputError(f"it is damaged or cut short: {what}. Copy or save it again.")


def first_segment(count: int) -> tuple[str, ...]:
    """Segments have gaps between them, so they cannot be joined."""
    return (f"The record has {count:,} segments; took the first.",) if count > 1 else ()


def check_channel_count(count: int) -> None:
    if count > MOST_COLUMNS:
        raise InputError(f"it has {count:,} channels, past the limit of {MOST_COLUMNS}. Save fewer.")


def printable(raw: bytes) -> str:
    """A name or a unit, which ends at the first NUL."""
    return re.sub(r"[^ -~\xa1-\xff]", "?", raw[:80].partition(b"\0")[0].decode("latin-1").strip())


class Block:
    """Bytes of a file. No read allocates, and none reaches past the end."""

    def __init__(self, data: bytes | memoryview, order: str = "<") -> None:
        self.data, self.order, self.size = memoryview(data), order, len(data)

    def part(self, start: int, size: int) -> memoryview:
        if start < 0 or size < 0 or start + size > self.size:
            raise damaged(f"its header claims {size:,} bytes from byte {start:,} on, of {self.size:,} in all")
        return self.data[start : start + size]

    def fields(self, layout: str, start: int) -> tuple[Any, ...]:
        return struct.unpack(self.order + layout, self.part(start, struct.calcsize(self.order + layout)))

    def field(self, layout: str, start: int) -> Any:
        return self.fields(layout, start)[0]

    def text(self, start: int, size: int) -> str:
        return printable(bytes(self.part(start, size)))

    def array(self, kind: DTypeLike, start: int, count: int) -> NDArray[Any]:
        dtype = np.dtype(self.order + kind if isinstance(kind, str) else kind)
        return np.frombuffer(self.part(start, count * dtype.itemsize), dtype)


class Allowance:
    """How much a compressed file may unpack to. Noise keeps a real record far below it."""

    def __init__(self, file_size: int) -> None:
        self.samples = min(2_000_000 + 20 * file_size, MOST_BYTES // 8)
        self.bytes = 8 * self.samples

    def spend(self, *, samples: int = 0, size: int = 0) -> None:
        self.samples, self.bytes = self.samples - samples, self.bytes - size
        if self.samples < 0 or self.bytes < 0:
            raise InputError(
                "it claims far more samples than a file of its size holds. "
                "Save it again without compression, or save less."
            )

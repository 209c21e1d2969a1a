"""LeCroy's .trc, by the templates LECROY_2_2 and LECROY_2_3."""

import numpy as np

from labctl.analysis.errors import InputError
from labctl.analysis.readers.waveforms.channel import (
    NOT_IN_TIME,
    PEAK_DETECT,
    Block,
    Channel,
    damaged,
    first_segment,
    flawed,
)

_MARK = b"WAVEDESC"
_EXTREMA, _SWEEPS = (6, 9), (0, 1, 7, 8)  # record types


def is_trc(start: bytes) -> bool:
    return _MARK + b"\0" in start[:64]


def read_trc(data: bytes) -> list[Channel]:
    file = Block(memoryview(data)[data.index(_MARK) :])
    if not (template := file.text(16, 16)).startswith("LECROY_2_"):
        raise InputError(f"its template {template!r} is not read. Export the waveform as CSV.")
    file.order = "<" if file.field("H", 34) else ">"
    source, record_type = file.field("H", 344), file.field("H", 316)
    name = f"CH{source + 1}" if source < 8 else "trace"
    if record_type in _EXTREMA:
        return [flawed(name, PEAK_DETECT)]
    if record_type not in _SWEEPS or file.text(244, 48).lower() not in ("s", ""):
        return [flawed(name, NOT_IN_TIME)]
    *blocks_before, size = file.fields("7I", 36)
    count, _, first, last, _, sparsing, _, segments = file.fields("8i", 116)
    width, segments = file.field("H", 32) + 1, max(segments, 1)
    if width > 2 or size != count * width or count % segments or blocks_before[0] < 346:
        raise damaged(f"it has {size:,} bytes for {count:,} samples in {segments:,} segments")
    codes = file.array(f"i{width}", sum(blocks_before), count)[: count // segments]
    gain, offset = file.fields("2f", 156)  # these hold the probe's factor
    # Single precision: the shortest decimal is the scope's own setting.
    interval = float(str(np.float32(file.field("f", 176))))
    return [
        Channel(
            name,
            codes[max(first, 0) : max(last + 1, 0)],
            interval if sparsing <= 1 else None,  # a thinned transfer may state the interval of the whole
            file.text(196, 48),
            gain,
            -offset,
            notes=first_segment(segments),
        )
    ]

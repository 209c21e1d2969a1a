"""Keysight's .bin, which Rigol's .bin follows, and the channels of Keysight's .h5 and .mat."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.readers.waveforms.channel import (
    LOGIC,
    NOT_IN_TIME,
    PEAK_DETECT,
    Block,
    Channel,
    damaged,
    first_segment,
    flawed,
)

_UNITS = {0: "", 1: "V", 2: "s", 3: "", 4: "A", 5: "dB", 6: "Hz"}
_MOST_WAVEFORMS = 300_000  # each segment of each channel is one


def is_bin(start: bytes) -> bool:
    return bool(re.match(rb"(AG|RG)\d\d", start)) and b"\0" in start[4:16]


def read_bin(data: bytes) -> list[Channel]:
    file = Block(data)
    # Version 3 has sizes of 64 bits. Rigol's first waveform header then starts four bytes later, too.
    is_wide = data[2:4] == b"03"
    position = 16 if is_wide else 12
    if (count := file.field("I", position - 4)) > min(_MOST_WAVEFORMS, file.size // 128):
        raise damaged(f"its header claims {count:,} waveforms")
    channels: dict[str, Channel] = {}
    segments: Counter[str] = Counter()
    for index in range(count):
        header_size, kind, buffers, points = file.fields("4I", position)
        if header_size < 128 or not 0 < buffers <= 16:
            raise damaged(f"waveform {index + 1} has no valid header")
        interval, _, x_unit, y_unit = file.fields("2d2I", position + 32)
        label = file.text(position + 112, 16) or str(index + 1)
        name = f"CH{label}" if label.isdecimal() else label
        position += header_size
        for _ in range(buffers):
            header_size, content, width = file.fields("I2H", position)
            size = file.field("Q" if is_wide and header_size >= 16 else "I", position + 8)
            if header_size < 12:
                raise damaged(f"{name} has no valid header")
            samples = file.part(position + header_size, size)
            position += header_size + size
        segments[name] += 1
        if name in channels:
            continue
        if kind == 6 or content in (5, 6) or name.startswith("LA"):
            channels[name] = flawed(name, LOGIC)
        elif kind == 2 or content in (2, 3):
            channels[name] = flawed(name, PEAK_DETECT)
        elif kind in (4, 5) or content == 4 or x_unit not in (0, 2):
            channels[name] = flawed(name, NOT_IN_TIME)
        elif width != 4 or size != 4 * points:
            raise damaged(f"{name} has {size:,} bytes for {points:,} samples")
        else:
            channels[name] = Channel(name, np.frombuffer(samples, "<f4"), interval, _UNITS.get(y_unit, "?"))
    if data.startswith(b"RG") and file.size - position > 128:  # some MSO5000 firmware writes a stock header
        raise damaged(f"its header accounts for {position:,} of its {file.size:,} bytes")
    return [replace(channel, notes=first_segment(segments[name])) for name, channel in channels.items()]


def described_channel(name: str, codes: NDArray[Any], settings: Mapping[str, Any], segments: int) -> Channel:
    """From the attributes of an .h5 group, or the fields of a .mat structure. Floats are volts already."""
    name = re.sub(r"^Channel[ _]?(?=\d)", "CH", name)
    if name.lower().startswith(("digital", "pod")):
        return flawed(name, LOGIC)
    if str(settings.get("XUnits", "s")).lower() not in ("", "s", "second", "seconds"):
        return flawed(name, NOT_IN_TIME)
    if settings.get("WaveformType") in (2, "PEAK_DETECT") or sum(size > 1 for size in codes.shape) > 1:
        return flawed(name, PEAK_DETECT)
    is_raw = codes.dtype.kind != "f"
    for key in ("XInc", "YInc", "YOrg") if is_raw else ("XInc",):
        if not isinstance(settings.get(key), int | float):
            raise damaged(f"{name} has no {key}")
    step, zero = (settings["YInc"], settings["YOrg"]) if is_raw else (1.0, 0.0)
    if is_raw and isinstance(reference := settings.get("YReference"), int | float):
        zero -= reference * step
    unit = str(settings.get("YUnits", ""))
    unit = "" if unit.lower() in ("unknown", "constant") else unit
    return Channel(name, codes.ravel(), settings["XInc"], unit, step, zero, notes=first_segment(segments))

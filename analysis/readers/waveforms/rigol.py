"""Rigol's .wfm, through RigolWFM. Rigol does not describe it, and it differs from one family to the next."""

import contextlib
import re
import warnings
import zlib
from pathlib import Path
from typing import Any

from labctl.analysis.errors import InputError
from labctl.analysis.readers.waveforms.channel import PEAK_DETECT, Allowance, Block, Channel, flawed

_FAMILIES = {
    b"\xa5\xa5\xa4\x01": "1000b",
    b"\xa1\xa5\x00\x00": "1000c",
    b"\xa5\xa5\x00\x00": "1000e",
    b"\x01\xff\xff\xff": "1000z",
    b"\xa5\xa5\x38\x00": "2000",
    b"\x02\x00\x00\x00": "dho",
}
_DOUBTS = {
    "1000z": ("The volts in a DS1000Z's .wfm are known only roughly. For true volts, export CSV.",),
    "dho": ("A DHO's .wfm leaves the time base and the channels' numbers uncertain. Its .bin states them.",),
}
_UNITS = {"v": "V", "a": "A", "w": "W", "unknown": ""}


def is_wfm(start: bytes) -> bool:
    return start[:4] in _FAMILIES


def read_wfm(path: Path) -> list[Channel]:
    # `Wfm.from_file` would guess by the file's name, print, and leave the file open.
    import RigolWFM

    data = path.read_bytes()
    family = _family(Block(data))
    try:
        with warnings.catch_warnings(action="ignore"):
            if family == "dho":
                parsed, scope = RigolWFM.dho.from_file(str(path)), "dho1000"
            else:
                parser = getattr(getattr(RigolWFM, f"rigol_{family}_wfm"), f"Rigol{family}Wfm")
                parsed, scope = parser.from_bytes(data), f"wfm{family}"
            channels = (RigolWFM.Channel(parsed, number, scope) for number in range(1, 5))
            return [_channel(each, family) for each in channels if each.enabled]
    except MemoryError:
        raise
    except Exception as error:  # its parsers raise many kinds, and plain Exception too
        raise InputError(
            "it starts like a Rigol .wfm, but is cut short or of an unknown kind. "
            "Copy it again, or export the waveform as CSV or .bin."
        ) from error


def _family(file: Block) -> str:
    family = _FAMILIES[bytes(file.part(0, 4))]
    if family == "2000":
        series = re.match("(?:DS|MSO)([46])", file.text(4, 20))
        return f"{series[1]}000" if series else family
    if family == "1000e":  # a DS1000C may have the same mark, and a shorter header
        samples = file.field("I", 28) * (file.field("?", 49) + file.field("?", 73))
        return "1000c" if file.size - samples in (256, 272) else "1000e"
    if family == "dho":
        _check_packed_settings(file)
    return family


def _check_packed_settings(file: Block) -> None:
    """RigolWFM unpacks these blocks without a limit."""
    allowance, position = Allowance(0), 24
    while any(sizes := file.fields("2H", position + 6)):
        allowance.spend(size=1000)
        with contextlib.suppress(zlib.error):
            packed = file.part(position + 12, sizes[1])
            allowance.spend(size=len(zlib.decompressobj().decompress(packed, allowance.bytes + 1)))
        position += 12 + sizes[1]


def _channel(channel: Any, family: str) -> Channel:
    name, header = f"CH{channel.channel_number}", channel.waveform.header
    mode = getattr(header, "acq_mode", None) or getattr(header, "acquisition_mode", None)
    if getattr(mode, "name", "") == "peak":
        return flawed(name, PEAK_DETECT)
    interval = channel.seconds_per_point
    if (
        family == "1000e" and name == "CH2" and header.trigger_mode.name == "alt"
    ):  # each has its own time base
        interval = 1 / header.time2.sample_rate_hz
    unit = _UNITS.get(getattr(channel.unit, "name", ""), "another unit")
    return Channel(name, channel.volts[:], float(interval), unit, notes=_DOUBTS.get(family, ()))

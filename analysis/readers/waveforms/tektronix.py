"""Tektronix's .wfm, versions 1 to 3, and its .isf: the replies to WFMPRE? and CURVE?."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.errors import InputError
from labctl.analysis.readers.waveforms.channel import (
    LOGIC,
    NOT_IN_TIME,
    PEAK_DETECT,
    Block,
    Channel,
    check_channel_count,
    damaged,
    first_segment,
    flawed,
)

# Where each version describes the values, the times and the curve.
_PLACES = {b"001": (166, 478, 790), b"002": (168, 480, 792), b"003": (168, 488, 808)}
_KINDS = dict(enumerate(["i2", "i4", "u4", "u8", "f4", "f8", "u1", "i1"]))
_VECTOR, _DIGITAL = 2, 6

_CURVE = re.compile(rb"[:;]CURVE? *", re.IGNORECASE)
_SETTING = re.compile(r'(?:^|[:;])\s*([A-Za-z_]+) +("[^"]*"|[^;]*)')
_SHORT_KEYS = ("BYT_N", "BYT_O", "BN_F", "NR_P", "PT_F", "WFI", "XIN", "XUN", "YMU", "YOF", "YZE", "YUN")
_LONGEST_PREAMBLE = 4096


def is_wfm(start: bytes) -> bool:
    return start[:7] in (b"\x0f\x0f:WFM#", b"\xf0\xf0:WFM#")


def read_wfm(data: bytes) -> list[Channel]:
    file = Block(data, "<" if data[0] == 0x0F else ">")
    if data[7:10] not in _PLACES:
        raise InputError(f"its version, {file.text(3, 7)}, is not read. Export the waveform as CSV.")
    values, times, curve = _PLACES[data[7:10]]
    name, content = file.text(40, 32) or "waveform", file.field("i", 122)
    kind, storage = file.fields("2i", values + 72)
    if content == _DIGITAL:
        return [flawed(name, LOGIC)]
    if storage == 1:
        return [flawed(name, PEAK_DETECT)]
    if content != _VECTOR or storage or file.text(times + 20, 20).lower() not in ("s", ""):
        return [flawed(name, NOT_IN_TIME)]
    width, buffer = file.fields("Bi", 15)
    if kind not in _KINDS or np.dtype(_KINDS[kind]).itemsize != width:
        raise damaged(f"its samples of {width} bytes are of no known type")
    # Before `first` and after `last` lie points that serve only the display's interpolation.
    first, last, _, end = file.fields("4I", curve + 14)
    frames = file.field("I", 72) + 1
    file.part(buffer, frames * max(last, end))
    if data.find(b"IQ_centerFrequency", buffer + last) >= 0:
        return [flawed(name, "holds I and Q in turn")]
    codes = file.array(_KINDS[kind], buffer + first, (last - first) // width)
    step, zero = file.fields("2d", values)
    unit = file.text(values + 20, 20)
    return [Channel(name, codes, file.field("d", times), unit, step, zero, notes=first_segment(frames))]


def is_isf(start: bytes) -> bool:
    return bool(re.match(rb"\s*:?(WFM|BYT_N|NR_P)", start, re.IGNORECASE) and _CURVE.search(start))


def read_isf(data: bytes) -> list[Channel]:
    """A file of all channels holds one preamble and curve after another."""
    channels: list[Channel] = []
    position = 0
    while curve := _CURVE.search(data, position, position + _LONGEST_PREAMBLE):
        settings = {
            short: value.strip('" ')
            for key, value in _SETTING.findall(data[position : curve.start()].decode("latin-1"))
            for short in _SHORT_KEYS
            if key.upper().startswith(short)
        }
        codes, position = _curve(data, curve.end(), settings)
        channels.append(_isf_channel(codes, settings))
        check_channel_count(len(channels))
    return channels


def _number(settings: dict[str, str], key: str) -> float:
    try:
        return float(settings[key])
    except (KeyError, ValueError) as error:
        raise damaged(f"its preamble has no number for {key}") from error


def _curve(data: bytes, start: int, settings: dict[str, str]) -> tuple[NDArray[Any], int]:
    """The codes, and where they end."""
    if listed := re.compile(rb"[-+\d][-+\d.eE, ]*").match(data, start):
        try:
            return np.loadtxt([listed[0].decode().rstrip(", ")], delimiter=",", ndmin=1), listed.end()
        except ValueError as error:
            raise damaged("its curve is no list of numbers") from error
    digits = int(data[start + 1 : start + 2]) if re.match(rb"#[1-9]", data[start : start + 2]) else 0
    if not (size := data[start + 2 : start + 2 + digits]).isdigit():
        raise damaged("its curve does not state its length")
    letter = {"RI": "i", "RP": "u", "FP": "f"}.get(settings.get("BN_F", "").upper())
    width = _number(settings, "BYT_N")
    order = {"MSB": ">", "LSB": "<"}.get(settings.get("BYT_O", "MSB").upper())
    if not letter or not order or width not in ((4, 8) if letter == "f" else (1, 2, 4, 8)):
        raise damaged("its preamble gives no known type of sample")
    start += 2 + digits
    return Block(data, order).array(f"{letter}{width:.0f}", start, int(size) // int(width)), start + int(size)


def _isf_channel(codes: NDArray[Any], settings: dict[str, str]) -> Channel:
    source = re.match(r"[\w ]{1,20}", settings.get("WFI", ""), re.ASCII)
    name = source[0].upper() if source else "waveform"
    if settings.get("PT_F", "Y").upper().startswith("ENV"):
        return flawed(name, PEAK_DETECT)
    if settings.get("PT_F", "Y").upper() != "Y" or settings.get("XUN", "s").lower() not in ("s", ""):
        return flawed(name, NOT_IN_TIME)
    if "NR_P" in settings and _number(settings, "NR_P") != codes.size:
        raise damaged(f"its curve has {codes.size:,} of {_number(settings, 'NR_P'):,.0f} points")
    step = _number(settings, "YMU")
    zero = _number(settings, "YZE") - step * _number(settings, "YOF")
    return Channel(name, codes, _number(settings, "XIN"), settings.get("YUN", "")[:20], step, zero)

"""Tells a binary file's format by its content, and lists its channels as the columns of a table."""

import re
from collections.abc import Callable
from pathlib import Path

from labctl.analysis.errors import InputError
from labctl.analysis.readers.tables.headings import Heading, fold
from labctl.analysis.readers.tables.table import first_bytes, listing
from labctl.analysis.readers.waveforms import (
    arrays,
    hdf5,
    keysight,
    lecroy,
    matlab,
    rigol,
    rohde_schwarz,
    siglent,
    tektronix,
    wav,
)
from labctl.analysis.readers.waveforms.channel import MOST_BYTES, MOST_SAMPLES, Channel, check_channel_count

Reader = Callable[[Path], list[Channel]]
Channels = dict[Heading, Channel]

_NUMBERED = re.compile(r"(?:c|ch|chan|channel)? ?([1-9][0-9]{0,5})")


def _whole(read: Callable[[bytes], list[Channel]]) -> Reader:
    return lambda path: read(path.read_bytes())


# Those with the weakest marks come last.
_FORMATS: list[tuple[Callable[[bytes], bool], Reader]] = [
    (arrays.is_npy, _whole(arrays.read_npy)),
    (wav.is_wav, _whole(wav.read_wav)),
    (hdf5.is_hdf5, hdf5.read_hdf5),
    (keysight.is_bin, _whole(keysight.read_bin)),
    (lecroy.is_trc, _whole(lecroy.read_trc)),
    (tektronix.is_wfm, _whole(tektronix.read_wfm)),
    (tektronix.is_isf, _whole(tektronix.read_isf)),
    (rohde_schwarz.is_settings, rohde_schwarz.read_pair),
    (matlab.is_level_5, _whole(matlab.read_level_5)),
    (matlab.is_level_4, _whole(matlab.read_level_4)),
    (siglent.is_bin, _whole(siglent.read_bin)),
    (rigol.is_wfm, rigol.read_wfm),
]


def find_reader(path: Path) -> Reader | None:
    """None for text, a workbook, or a binary file of no known kind."""
    start = first_bytes(path, MOST_BYTES)
    # Samples can look like one of the weak marks.
    is_half = rohde_schwarz.is_samples(path)
    known = (read for is_it, read in (_FORMATS[:-3] if is_half else _FORMATS) if is_it(start))
    return next(known, rohde_schwarz.read_pair if is_half and b"\0" in start[:4] else None)


def read_channels(path: Path) -> Channels | None:
    """None unless it is a binary file of a known kind. A channel's column is its number on the scope."""
    if (read := find_reader(path)) is None:
        return None
    if not (channels := read(path)):
        raise InputError("it holds no waveform. Save an analog channel, or an array of samples.")
    check_channel_count(len(channels))
    if max(channel.codes.size for channel in channels) > MOST_SAMPLES:
        raise InputError(f"it has more than the limit of {MOST_SAMPLES:,} samples. Export fewer.")
    numbers = [channel.number or _number_in(channel.name) for channel in channels]
    columns: Channels = {}
    taken, spare = set(), max(number or 0 for number in numbers)
    for channel, number in zip(channels, numbers, strict=True):
        if not number or number in taken:
            number = spare = spare + 1
        taken.add(number)
        columns[Heading(number - 1, channel.name, channel.name, channel.unit)] = channel
    return columns


def _number_in(name: str) -> int | None:
    found = _NUMBERED.fullmatch(fold(name))
    return int(found[1]) if found else None


def choose(headings: list[Heading], wanted: str | int, option: str) -> Heading:
    """By its name, or by its number: 2, C2, CH2 and "Channel 2" are the same."""
    text = str(wanted).strip()
    number = _number_in(text)
    for found in (
        [each for each in headings if each.name == text],
        [each for each in headings if fold(text) in (fold(each.name), fold(each.name.rpartition("/")[2]))],
        [each for each in headings if number and _number_in(re.split("[_/]", each.name)[0]) == number],
        [each for each in headings if text.isdecimal() and each.index + 1 == number],
    ):
        if len(found) == 1:
            return found[0]
    raise InputError(f"there is no channel {text!r}. Give {option} one of {listing(headings)}.")

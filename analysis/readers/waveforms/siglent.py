"""Siglent's .bin. It has no mark, so a version is told by whether its settings make sense."""

from typing import NamedTuple

from labctl.analysis.errors import InputError
from labctl.analysis.readers.waveforms.channel import (
    NOT_IN_TIME,
    Block,
    Channel,
    check_channel_count,
    damaged,
    flawed,
)

_CODES_PER_DIVISION = 25  # until version 3 states it
_UNITS = {(1, 0, 0): "V", (0, 1, 0): "A", (1, 1, 0): "W"}  # by the powers of V, A and s


class _Places(NamedTuple):
    """Where the settings of one channel lie."""

    switch: int
    division: int
    offset: int
    probe: int = 0
    codes_per_division: int = 0


class _Layout(NamedTuple):
    version: int  # from 2 on, the file starts with it
    channels: list[_Places]
    points: int  # the sample rate follows it
    samples: int  # 0 where the header says
    width: int = 0  # the byte order follows it


def _four(first: tuple[int, ...], steps: tuple[int, ...]) -> list[_Places]:
    return [_Places(*(at + n * step for at, step in zip(first, steps, strict=True))) for n in range(4)]


_STEPS = (4, 40, 40, 8, 4)
_LAYOUTS = [
    _Layout(
        4, _four((8, 24, 184, 580, 624), _STEPS) + _four((1028, 1044, 1204, 1364, 1396), _STEPS), 492, 0, 612
    ),
    _Layout(3, _four((4, 20, 180, 576, 620), _STEPS), 488, 2048, 608),
    _Layout(2, _four((4, 20, 180, 576), _STEPS[:4]), 488, 2048, 608),
    _Layout(1, _four((0, 16, 80), (4, 16, 16)), 244, 2048),
    _Layout(0, _four((68, 180, 196), (164, 164, 164)), 3544, 37676),
    _Layout(0, _four((68, 144, 160), (124, 124, 124)), 2724, 35424),
]


def is_bin(start: bytes) -> bool:
    return _is_version_6(start) or _layout(Block(start)) is not None


def _is_version_6(start: bytes) -> bool:
    return start.startswith(b"\6\0\0\0") and start[8:11].isalpha()


def _quantity(file: Block, start: int) -> float:
    """A double, and a power of 1000 in which 8 stands for one."""
    value, power = file.fields("dI", start)
    return float(value * 1000.0 ** (power - 8)) if power <= 16 else float("nan")


def _layout(file: Block) -> _Layout | None:
    for layout in _LAYOUTS:
        if file.size < max(2048, layout.points + 20) or 2 <= layout.version != file.field("I", 0):
            continue
        switches = {file.field("I", places.switch) for places in layout.channels[:4]}
        if switches <= {0, 1} and 1e-3 < _quantity(file, layout.points + 4) < 1e13:
            return layout
    return None


def read_bin(data: bytes) -> list[Channel]:
    file = Block(data)
    if not (layout := _layout(file)):
        return _read_version_6(file)
    count, interval = file.field("I", layout.points), 1 / _quantity(file, layout.points + 4)
    is_wide, is_big_endian = file.fields("2B", layout.width) if layout.width else (0, 0)
    if is_wide > 1 or (is_wide and layout.version == 2):
        raise InputError("its header does not give the scale of its samples. Export the waveform as CSV.")
    kind = ("u1", "u2")[is_wide]
    samples = Block(data, ">" if is_big_endian and layout.version > 2 else "<")
    position, channels = layout.samples or file.field("I", 4), []
    for number, places in enumerate(layout.channels, 1):
        if file.field("I", places.switch) != 1:
            continue
        codes = samples.array(kind, position, count)
        position += codes.nbytes
        probe = file.field("d", places.probe) if places.probe else 1.0
        per_division = (
            file.field("i", places.codes_per_division) if layout.version > 2 else _CODES_PER_DIVISION
        )
        if per_division <= 0:
            raise damaged(f"CH{number} has {per_division} codes to a division")
        step = probe * _quantity(file, places.division) / per_division
        # Siglent's description adds the offset. Real files of version 4 need it subtracted.
        offset = probe * _quantity(file, places.offset) * (-1 if layout.version == 4 else 1)
        zero = offset - step * (32768 if is_wide else 128)
        unit = _unit(file, places.division + 12) if layout.version >= 2 else "V"
        notes = _doubts(f"CH{number}", layout.version, probe, offset)
        channels.append(Channel(f"CH{number}", codes, interval, unit, step, zero, notes=notes))
    return channels + (_functions(file, samples, kind, position) if layout.version == 4 else [])


def _functions(file: Block, samples: Block, kind: str, position: int) -> list[Channel]:
    """The traces F1 to F4, whose samples follow those of the channels."""
    functions = []
    for index in range(4):
        if file.field("I", 640 + 4 * index) == 1 and (per_division := file.field("i", 1024)) > 0:
            codes = samples.array(kind, position, file.field("I", 976 + 4 * index))
            position += codes.nbytes
            step = _quantity(file, 656 + 40 * index) / per_division
            zero = -_quantity(file, 816 + 40 * index) - step * 256**codes.itemsize / 2
            interval, unit = file.field("d", 992 + 8 * index), _unit(file, 668 + 40 * index)
            functions.append(Channel(f"F{index + 1}", codes, interval, unit, step, zero))
    return [each for each in functions if each.codes.size]


def _unit(file: Block, start: int) -> str:
    kind, *fractions = file.fields("7i", start)
    powers = tuple(top / (bottom or 1) for top, bottom in zip(fractions[::2], fractions[1::2], strict=True))
    if kind == 0 and not any(powers):
        return ""
    return next((name for key, name in _UNITS.items() if kind == 0 and key == powers), "another unit")


def _doubts(name: str, version: int, probe: float, offset: float) -> tuple[str, ...]:
    notes = []
    if version < 2:
        notes.append("The file does not state the probe's factor. Check the amplitude against the screen.")
    elif version < 4 and probe != 1:
        notes.append(f"Multiplied {name} by its probe's factor of {probe:g}. Check that against the screen.")
    if version < 4 and offset:
        notes.append(
            f"Added the offset of {name}, {offset:g} V. Its sign, and so the DC level, is uncertain."
        )
    return tuple(notes)


def _read_version_6(file: Block) -> list[Channel]:
    position, count = file.field("H", 4), file.field("I", 104)
    check_channel_count(count)
    notes = ("No real file of this version has been tried. Check the amplitude against the screen.",)
    channels = []
    for index in range(count):
        header_size, name = file.field("I", position + 4), file.text(position + 16, 16) or f"CH{index + 1}"
        extra, _, points, size = file.fields("2I2Q", position + 240)
        if header_size < 264 or not points or size not in (points, 2 * points):
            raise damaged(f"{name} has {size:,} bytes for {points:,} samples")
        codes = file.array(f"u{size // points}", position + header_size + extra, points)
        origin, step = file.fields("2d", position + 176)
        interval, unit = file.field("d", position + 104), file.text(position + 224, 16)
        is_in_time = file.text(position + 144, 16).lower() in ("s", "")
        channel = Channel(name, codes, interval, unit, step, -origin * step, notes=notes)
        channels.append(channel if is_in_time else flawed(name, NOT_IN_TIME))
        position += header_size + extra + size
    return channels

"""Finds the channels and their times among the named arrays of a .npy, .mat or HDF5 file."""

import io
import math
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.demodulation import FEWEST_SAMPLES
from labctl.analysis.errors import InputError
from labctl.analysis.readers.tables.headings import Heading
from labctl.analysis.readers.time_axis import even_step, is_index, is_time
from labctl.analysis.readers.waveforms.channel import Block, Channel, check_channel_count, damaged, flawed
from labctl.analysis.readers.waveforms.keysight import described_channel

# Arrays, numbers and text. The fields of a structure or a group are named "outer/inner".
Variables = Mapping[str, Any]
_Timing = tuple[float | None, tuple[str, ...]]  # the interval, and what was assumed or why there is none

_INTERVALS = ("tinterval", "sampleinterval", "interval", "dt", "xinc", "xincrement")
_RATES = ("fs", "samplerate", "samplingrate")


def is_npy(start: bytes) -> bool:
    return start.startswith(b"\x93NUMPY")


def read_npy(data: bytes) -> list[Channel]:
    stream = io.BytesIO(data[:20_000])
    try:
        with warnings.catch_warnings(action="ignore"):
            is_first = np.lib.format.read_magic(stream) == (1, 0)
            read = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
            shape, is_fortran, dtype = read(stream)
    except Exception as error:  # the header is Python, whose parser raises many kinds
        raise damaged("its header cannot be read") from error
    kinds = [dtype[name] for name in dtype.names] if dtype.names else [dtype]
    if any(kind.kind not in "iufc" for kind in kinds):
        raise InputError("it holds objects or text. Save an array of plain numbers.")
    if not shape or min(shape) < 1:
        return []
    array = Block(data).array(dtype, stream.tell(), math.prod(shape))
    array = array.reshape([size for size in shape if size > 1], order="F" if is_fortran else "C")
    return channels_among({name: array[name] for name in dtype.names} if dtype.names else {"": array})


def channels_among(variables: Variables) -> list[Channel]:
    settings: dict[str, dict[str, Any]] = {}
    arrays = {}
    for path, value in variables.items():
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        if not isinstance(value, np.ndarray):
            owner, _, key = path.rpartition("/")
            settings.setdefault(owner, {})[key] = value
        elif value.size and max(value.shape) >= FEWEST_SAMPLES:
            arrays[path] = value.squeeze()
    return _keysight(arrays, settings) or _plain(arrays, settings)


def _keysight(arrays: dict[str, NDArray[Any]], settings: dict[str, dict[str, Any]]) -> list[Channel]:
    channels = {}
    for path, codes in arrays.items():
        owner, _, key = path.rpartition("/")
        own = settings.get(owner, {})
        if key.endswith("Data") and "XInc" in own and owner not in channels and codes.dtype.kind != "c":
            segments = own["NumSegments"] if isinstance(own.get("NumSegments"), int | float) else 1
            count = int(segments) if 1 < segments < 1e9 else 1
            channels[owner] = described_channel(owner.rpartition("/")[2] or key, codes, own, count)
    return list(channels.values())


def _plain(arrays: dict[str, NDArray[Any]], settings: dict[str, dict[str, Any]]) -> list[Channel]:
    stated = {
        re.sub("_", "", key.lower()): (key, value) for own in settings.values() for key, value in own.items()
    }
    columns = _columns(arrays)
    clocks = [heading for heading, values in columns.items() if _is_clock(heading, values, len(columns))]
    # PicoScope names no unit, and saves volts. Tektronix names one.
    unit = str(stated.get("verticalunits", ("", "V" if "tinterval" in stated else ""))[1])
    steps: dict[Heading | None, _Timing] = {}
    channels = []
    for heading, values in columns.items():
        if heading in clocks:
            continue
        if values.dtype.kind == "c":
            channels.append(flawed(heading.name, "holds complex numbers"))
            continue
        fitting = [clock for clock in clocks if columns[clock].size == values.size]
        clock = min(fitting, key=lambda clock: _distance(clock, heading), default=None)
        if clock not in steps:
            steps[clock] = _agreed(_stated_interval(stated), _clock_interval(clock, columns))
        interval, notes = steps[clock]
        own_unit, number = heading.unit_text or unit, heading.index + 1
        if values.dtype.kind != "f" and not own_unit:
            notes += (f"{heading} holds whole numbers, which may be a converter's codes.",)
        channels.append(Channel(heading.name, values, interval, own_unit, number=number, notes=notes))
    return channels


def _distance(clock: Heading, channel: Heading) -> tuple[bool, bool, int]:
    """C2_time belongs to C2_data, and otherwise a channel's times come before it."""
    is_namesake = re.split("[_/]", clock.name)[0] == re.split("[_/]", channel.name)[0]
    return not is_namesake, clock.index > channel.index, abs(channel.index - clock.index)


def _columns(arrays: dict[str, NDArray[Any]]) -> dict[Heading, NDArray[Any]]:
    """The samples run along the longer side of a matrix."""
    columns: dict[Heading, NDArray[Any]] = {}
    for name, array in arrays.items():
        if array.ndim > 2:
            raise InputError(
                f"{name or 'its array'} has {array.ndim} dimensions. Save a column for each channel."
            )
        rows = np.atleast_2d(array if array.shape[0] < array.shape[-1] else array.T)
        check_channel_count(len(columns) + len(rows))
        for number, row in enumerate(rows, 1):
            label = f"{name}:{number}" if name and len(rows) > 1 else name
            columns[Heading.parse(len(columns), label)] = row
    return columns


def _is_clock(heading: Heading, values: NDArray[Any], columns: int) -> bool:
    if columns == 1 or values.dtype.kind == "c":
        return False
    if is_time(heading):
        return True
    is_first = heading.index == 0 or heading.name.endswith(":1") or heading.name == "x"
    return (
        is_first and not heading.unit and bool(values[-1] > values[0] and (values[1:] >= values[:-1]).all())
    )


def _stated_interval(stated: dict[str, tuple[str, Any]]) -> _Timing:
    for name in (*_INTERVALS, *_RATES):
        key, value = stated.get(name, ("", None))
        if isinstance(value, int | float) and value > 0:
            if name in _RATES:
                return 1 / value, (f"Took {key} as the sample rate in Hz.",)
            is_a_scope = name in _INTERVALS[:2]
            return value, () if is_a_scope else (f"Took {key} as the time between samples in seconds.",)
    return None, ()


def _agreed(stated: _Timing, timed: _Timing) -> _Timing:
    if stated[0] and timed[0] and abs(stated[0] / timed[0] - 1) > 0.02:
        return None, (f"Its settings and its times disagree: {stated[0]:g} s and {timed[0]:g} s.",)
    return stated if stated[0] else timed


def _clock_interval(clock: Heading | None, columns: dict[Heading, NDArray[Any]]) -> _Timing:
    if clock is None:
        return None, ()
    try:
        with np.errstate(all="ignore"):
            step, _ = even_step(np.asarray(columns[clock], dtype=np.float64), clock)
    except InputError:
        return None, (f"The times in {clock} do not rise evenly.",)
    if clock.base == "s" and clock.unit:
        return step * clock.unit.factor, ()
    if (step > 1.001 and not is_time(clock)) or clock.mentions("f freq frequency hz"):
        return None, (f"Left out {clock}, which looks like hertz. Save a spectrum as CSV, with its units.",)
    if is_index(clock) or clock.unit_text or abs(step - 1) < 1e-9:
        return None, (f"Left out {clock}, which is not in seconds.",)
    return step, (f"Took {clock} as the time in seconds.",)

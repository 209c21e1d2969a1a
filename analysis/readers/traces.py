"""Reads waveforms from an oscilloscope's export or binary file, or from any table of volts against time."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.demodulation import FEWEST_SAMPLES, Tone
from labctl.analysis.errors import InputError
from labctl.analysis.readers.analyser_traces import AnalyserTrace, is_analyser_export, read_analyser_traces
from labctl.analysis.readers.tables.headings import Heading, fold, given_unit
from labctl.analysis.readers.tables.table import Dialect, Table, listing
from labctl.analysis.readers.tables.text_file import Row
from labctl.analysis.readers.time_axis import GIVE_INTERVAL, find_interval, is_index, is_time, stated_interval
from labctl.analysis.readers.waveforms.channel import MOST_BYTES, MOST_COLUMNS, MOST_SAMPLES, damaged
from labctl.analysis.readers.waveforms.formats import Channels, choose, read_channels
from labctl.analysis.theory.arrays import as_float

LARGEST = 1e30  # scopes write 9.9e37 for a sample out of range


@dataclass(frozen=True, eq=False)
class Trace:
    heading: Heading
    volts: NDArray[np.float64]
    interval: float
    assumptions: tuple[str, ...]

    def clips(self, tone: Tone) -> bool:
        """Whether samples pile up at a limit that the tone would pass."""
        for limit, sign in ((self.volts.max(), 1), (self.volts.min(), -1)):
            inside = self.volts != limit
            count = np.count_nonzero(inside)
            if not 0 < count < 0.98 * inside.size or inside.size - count < FEWEST_SAMPLES:
                continue
            step = np.abs(self.volts[inside] - limit).min()
            if tone.amplitude - sign * (limit - tone.dc) > step + 3 * tone.sigma:
                return True
        return False


def read_traces(
    path: Path,
    dialect: Dialect,
    *,
    column: str | int | None,
    option: str,
    interval: float | None,
    unit: str | None,
) -> Sequence[Trace | AnalyserTrace]:
    """The channel in `column`, which the user names with `option`, or else every channel in volts."""
    interval = None if interval is None else as_float("interval", interval)
    if binary := read_channels(path):
        return _binary_traces(binary, column, option, interval, unit)
    table = Table(path, dialect, MOST_BYTES, MOST_SAMPLES)
    if len(table.headings) > MOST_COLUMNS:
        raise InputError(
            f"it has {len(table.headings):,} columns, past the limit of {MOST_COLUMNS}. "
            "Write one sample a line, with a column for each channel."
        )
    if is_analyser_export(table, unit, interval):
        return read_analyser_traces(table, column=column, option=option, interval=interval, unit=unit)
    clocks, settings = _clocks(table, interval), _unit_settings(table)
    channels = [_with_unit(table, heading, settings) for heading in table.numeric if heading not in clocks]
    if not channels:
        raise InputError("it has times but no column of plain numbers beside them. Export a channel too.")
    if column is None and (
        empty := [each for each in table.headings if each.base == "V" and each not in table.numeric]
    ):
        table.notes.append(f"Left out what holds no plain numbers: {listing(empty)}.")
    if column is not None:
        channels = [_with_unit(table, _channel(table, column, option, clocks), settings)]
    elif not unit:
        volts = [each for each in channels if each.base == "V" or not each.unit_text] or channels
        if others := [each for each in channels if each not in volts]:
            table.notes.append(f"Left out what is not in volts: {listing(others)}.")
        channels = volts
    if interval is None and not clocks and (interval := stated_interval(table)) is None:
        raise InputError(f"it has no column of times; {GIVE_INTERVAL}.")
    # Tektronix gives each channel its own times, to its left.
    clocks = [] if interval is not None else [clock for clock in clocks if not is_index(clock)] or clocks
    own = [
        max([c for c in clocks if c.index < each.index] or clocks[:1], key=_index, default=None)
        for each in channels
    ]
    wanted = list(dict.fromkeys([*channels, *filter(None, own)]))
    numbers = dict(zip(wanted, table.numbers(wanted), strict=True))
    if column is None:
        kept = [
            (each, clock)
            for each, clock in zip(channels, own, strict=True)
            if np.isfinite(numbers[each]).any()
        ]
    else:
        kept = list(zip(channels, own, strict=True))
    traces, shared = [], list(table.notes)
    for channel, clock in kept or [(channels[0], own[0])]:
        table.notes = list(shared)
        span = _filled(numbers[channel], channel, table.notes)
        step = find_interval(table, clock, numbers[clock][span]) if clock else interval
        assert step is not None
        samples = numbers[channel][span]
        samples *= _volts(channel, unit, table.notes)
        traces.append(Trace(channel, samples, step, tuple(table.notes)))
    return traces


def _binary_traces(
    channels: Channels, column: str | int | None, option: str, interval: float | None, unit: str | None
) -> list[Trace]:
    chosen, shared = list(channels), []
    if column is not None:
        chosen = [choose(chosen, column, option)]
    else:
        sound = [each for each in chosen if not channels[each].flaw]
        volts = [each for each in sound if unit or each.base == "V" or not each.unit_text]
        timed = [each for each in volts if interval is not None or channels[each].interval is not None]
        chosen = timed or volts or sound or chosen
        if others := [each for each in channels if each not in chosen]:
            shared.append(f"Left out what is no plain record of volts against time: {listing(others)}.")
    traces = []
    for heading in chosen:
        channel = channels[heading]
        if channel.flaw:
            raise InputError(
                f"{heading} {channel.flaw}. Save an analog channel against time, "
                "in the normal, average or high-resolution mode."
            )
        step, notes = channel.interval if interval is None else interval, [*shared, *channel.notes]
        if step is None:
            raise InputError(" ".join([f"it does not say how fast it was sampled; {GIVE_INTERVAL}.", *notes]))
        if interval is None and not 1e-16 < step < 1e6:
            raise damaged(f"it puts the samples of {heading} {step:g} s apart")
        samples = channel.samples()
        samples = samples[_filled(samples, heading, notes)]
        if (factor := _volts(heading, unit, notes)) != 1:
            samples *= factor
        traces.append(Trace(heading, samples, step, tuple(notes)))
    return traces


def _index(heading: Heading) -> int:
    return heading.index


def _clocks(table: Table, interval: float | None) -> list[Heading]:
    """The columns of times or sample numbers."""
    if found := [heading for heading in table.numeric if is_time(heading)]:
        return found
    first = table.numeric[0]
    if len(table.numeric) == 1 or first.base == "V" or first.mentions("ch channel"):
        return []
    if interval is not None:
        start = np.array([table.number(row, first) for row in table.first_rows[:-5][:1000]])
        if start.size > 1 and not (np.all(np.diff(start) >= 0) and start[-1] > start[0]):
            if (
                table.separator == ","
                and not any("." in row.text for row in table.first_rows)
                and not first.name
            ):
                raise InputError(
                    "its commas may be decimal marks or separators. Give --separator space or add a header."
                )
            return []
    return [first]


def _channel(table: Table, column: str | int, option: str, clocks: list[Heading]) -> Heading:
    chosen = table.column(column, option)
    namesake = next((each for each in table.numeric if each.name == str(column) and each != chosen), None)
    if namesake and chosen in clocks:  # Keysight names its channels 1 to 4
        return namesake
    if namesake:
        table.notes.append(
            f"Took {column} as a column's number. For channel {column}, give {option} CH{column}."
        )
    if chosen in clocks or chosen not in table.numeric:
        channels = [heading for heading in table.numeric if heading not in clocks]
        raise InputError(f"{chosen} holds no waveform. Give {option} one of {listing(channels)}.")
    return chosen


def _unit_settings(table: Table) -> list[tuple[Row, list[int]]]:
    """The rows in which Tektronix and Siglent give the unit among the settings, and the places of its key."""
    rows = [*table.layout.above, *table.first_rows[:30]]
    keys = ([index for index, cell in enumerate(row.cells) if fold(cell) == "vertical units"] for row in rows)
    return [(row, places) for row, places in zip(rows, keys, strict=True) if places]


def _with_unit(table: Table, channel: Heading, settings: Sequence[tuple[Row, list[int]]]) -> Heading:
    for row, places in () if channel.unit_text else settings:
        if before := bisect.bisect_left(places, channel.index):
            below = row.cell(channel.index) if row.line < table.layout.first_line else ""
            text = below or row.cell(places[before - 1] + 1)
            return replace(channel, unit_text=text.rpartition(":")[2].strip())
    return channel


def _volts(channel: Heading, unit: str | None, notes: list[str]) -> float:
    if unit:
        return given_unit(unit, "--value-unit", ("V",)).factor
    if channel.unit and channel.base == "V":
        return channel.unit.factor
    if channel.unit_text:
        raise InputError(
            f"{channel} is in {channel.unit_text!r}, not in volts. Choose another column, "
            "or take its numbers as volts with --value-unit V."
        )
    notes.append(f"Took {channel} as volts.")
    return 1.0


def _filled(samples: NDArray[np.float64], channel: Heading, notes: list[str]) -> slice:
    """The samples without the empty cells that some scopes put at either end."""
    if samples.size >= FEWEST_SAMPLES and samples.min() > -LARGEST and samples.max() < LARGEST:
        return slice(None)
    present = ~np.isnan(samples)
    if np.count_nonzero(present) < FEWEST_SAMPLES:
        raise InputError(f"{channel} has fewer than {FEWEST_SAMPLES} samples. Export a longer record.")
    span = slice(int(present.argmax()), samples.size - int(present[::-1].argmax()))
    good = np.abs(samples[span]) < LARGEST
    if not good.all():
        raise InputError(
            f"sample {span.start + int(good.argmin()) + 1} of {channel} is missing or out of range. "
            "Record it again on a wider range, or choose another column."
        )
    if good.size < samples.size:
        notes.append(
            f"Left out {samples.size - good.size} of {samples.size} rows, empty at the ends of {channel}."
        )
    return span

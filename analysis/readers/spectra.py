"""Reads spectra from a table of light against detuning, or from a scope's record of a laser ramp."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from labctl.analysis.errors import InputError
from labctl.analysis.readers.ramp import Floats, one_slope, straightened
from labctl.analysis.readers.rf_levels import level_in
from labctl.analysis.readers.tables.headings import Heading, fold
from labctl.analysis.readers.tables.table import Dialect, Table, listing, naming
from labctl.analysis.readers.time_axis import is_index, is_time, stated_interval
from labctl.analysis.readers.traces import LARGEST
from labctl.analysis.readers.waveforms.as_table import ChannelTable
from labctl.analysis.readers.waveforms.channel import MOST_BYTES, MOST_SAMPLES
from labctl.analysis.readers.waveforms.formats import read_channels
from labctl.analysis.spectrum import UNKNOWN_LEVEL, Spectrum

MOST_POINTS = 2000  # a longer record is averaged down to this
_FEWEST_ROWS = 3
_NOT_LIGHT = "sigma error err std stdev uncertainty sync trigger trig"
_ANGULAR = re.compile(r"\b([kmg]?)rad ?(?:/|per)? ?s\b")
_ANY_SCALE = re.compile(r"\b(a\.? ?u|arb\w*|norm\w*|rel|relative|counts?|signal)\b")


class AxisScale(NamedTuple):
    hertz: float
    per: str  # "s", "V", or empty for each unit of the axis


def read_spectra(
    path: Path,
    dialect: Dialect,
    *,
    scale: AxisScale | None = None,
    axis_column: str | int | None = None,
    value_columns: Sequence[str | int] = (),
) -> tuple[list[Spectrum], list[str]]:
    """A spectrum for each column of light, and what was assumed. Levels are those that the names state."""
    with naming(path):
        binary = read_channels(path)
        table = ChannelTable(binary) if binary else Table(path, dialect, MOST_BYTES, MOST_SAMPLES)
        columns = dict(zip(table.numeric, table.numbers(table.numeric), strict=True))
        columns = {
            heading: np.where(np.abs(data) < LARGEST, data, np.nan) for heading, data in columns.items()
        }
        columns = {key: data for key, data in columns.items() if np.isfinite(data).sum() >= _FEWEST_ROWS}
        if unread := [each for each in table.headings if each.name and each not in columns]:
            table.notes.append(f"Left out what holds no plain numbers: {listing(unread)}.")
        if len(columns) < 2:
            raise InputError(
                "a spectrum needs a column of detunings or times, and one of the light beside it."
            )
        named = _chosen(table, columns, axis_column, "--axis-column") if axis_column is not None else None
        hertz = [heading for heading in columns if _hertz_per_unit(heading)]
        axes = [named] if named else hertz or [next(filter(_is_clock, columns), next(iter(columns)))]
        lights = [_chosen(table, columns, each, "--value-column") for each in value_columns]
        others = [each for each in columns if each not in (*axes, *lights, *hertz) and not _is_clock(each)]
        others = [each for each in others if not each.mentions(_NOT_LIGHT)]
        ramps = {each: part for each in others if (part := one_slope(np.nan_to_num(columns[each])))}
        lights = lights or [each for each in others if each not in ramps] or others[-1:]
        if not lights:
            raise InputError(
                f"it has no column of light. Give --value-column one of {listing(list(columns))}."
            )
        ramps = {each: part for each, part in ramps.items() if each not in lights}
        spectra = []
        for light in lights:
            axis = max((each for each in axes if each.index < light.index), key=_place, default=axes[0])
            detuning, rows = _detuning(table, axis, columns, ramps, scale)
            source = f"{path}" if len(lights) == 1 else f"{path}, {light}"
            level = level_in(light.name) or (level_in(path.stem) if len(lights) == 1 else None)
            unit, factor = _light_unit(table, light, columns[light])
            spectrum = _tidy(table, Spectrum(source, detuning, factor * columns[light][rows]), light)
            laser = next((name for name in ("coupling", "probe") if axis.mentions(name)), "")
            spectra.append(replace(spectrum, level=level or UNKNOWN_LEVEL, unit=unit, laser=laser))
    return spectra, [f"{path}: {note}" for note in dict.fromkeys(table.notes)]


def _hertz_per_unit(heading: Heading) -> float | None:
    if angular := _ANGULAR.search(fold(heading.name)):
        return 1e3 ** " kmg".index(angular[1] or " ") / math.tau
    return heading.unit.factor if heading.unit and heading.base == "Hz" else None


def _is_clock(heading: Heading) -> bool:
    """A time or an index. After the first column, a bare T is the transmission."""
    is_transmission = heading.index > 0 and fold(heading.stem) == "t" and not heading.base
    return is_time(heading) and not (is_transmission or _hertz_per_unit(heading))


def _place(heading: Heading) -> int:
    return heading.index


def _chosen(
    table: Table | ChannelTable, columns: dict[Heading, Floats], wanted: str | int, option: str
) -> Heading:
    if (heading := table.column(wanted, option)) not in columns:
        raise InputError(f"{heading} holds no numbers. Give {option} one of {listing(list(columns))}.")
    return heading


def _detuning(
    table: Table | ChannelTable,
    axis: Heading,
    columns: dict[Heading, Floats],
    ramps: dict[Heading, slice],
    scale: AxisScale | None,
) -> tuple[Floats, slice]:
    """Hertz, and the rows that they belong to."""
    values, rows = columns[axis] * (axis.unit.factor if axis.unit else 1), slice(None)
    if hertz := _hertz_per_unit(axis):
        if scale and scale.per:
            raise InputError(
                f"{axis} is a frequency already. Leave out --axis-scale, or give a plain factor."
            )
        return hertz * columns[axis] * (scale.hertz if scale else 1), rows
    if scale is None:
        kind = "a time" if is_time(axis) else "in volts" if axis.base == "V" else "in no unit of frequency"
        raise InputError(
            f"its axis, {axis}, is {kind}, and the fit needs a frequency axis. Give the scan's "
            "--axis-scale, as in 2MHz/ms, 500MHz/V or 1MHz for each unit; or write the unit in the header, "
            "as in Detuning (MHz)."
        )
    ramp = next(iter(ramps), None) if axis.base != "V" else None
    if ramp:
        rows = ramps[ramp]
        table.notes.append(
            f"Took {ramp} as the ramp, and its slope from row {rows.start + 1} to {rows.stop}."
        )
    if scale.per == "V" and ramp:
        volts = columns[ramp][rows] * (ramp.unit.factor if ramp.unit else 1)
        return scale.hertz * straightened(np.nan_to_num(volts)), rows
    if scale.per == "V" and not is_time(axis):
        steps = np.diff(values)
        if (steps > 0).any() and (steps < 0).any() and (part := one_slope(np.nan_to_num(values))):
            rows = part  # a recorded ramp, and not a list of settings
            return scale.hertz * straightened(values[rows]), rows
    elif scale.per == "V":
        raise InputError(
            "--axis-scale is for each volt, but no channel is a straight ramp. Name it with --axis-column, "
            "or give the scale for each second, as in 2MHz/ms."
        )
    elif scale.per == "s" and axis.base == "V":
        raise InputError(f"--axis-scale is for each second, but {axis} is in volts. Give it as in 500MHz/V.")
    elif scale.per == "s" and (is_index(axis) or (not axis.unit and np.all(np.diff(values) == 1))):
        if not isinstance(table, Table) or (interval := stated_interval(table)) is None:
            raise InputError(f"{axis} counts samples. Give --axis-scale for each sample, as in 20kHz.")
        values = values * interval
    elif not scale.per:
        values = columns[axis]
    elif not axis.unit:
        table.notes.append(f"Took {axis} as the time in seconds.")
    return scale.hertz * values[rows], rows


def _light_unit(table: Table | ChannelTable, heading: Heading, values: Floats) -> tuple[str, float]:
    if heading.mentions("absorption absorbance od chi"):
        raise InputError(f"{heading} is an absorption. Give the transmission, or the light on the detector.")
    if heading.base in ("V", "W", "A") and heading.unit:
        return heading.base, heading.unit.factor
    if heading.base in ("dB", "dBm") and not level_in(heading.name):
        raise InputError(f"{heading} is in {heading.unit_text}. Give the light on a linear scale.")
    if "%" in heading.name or heading.mentions("percent"):
        return "transmission", 0.01
    within = np.nanmin(values) > -0.05 and np.nanmax(values) < 1.05
    scope = heading.mentions("ch channel volt volts voltage") or any(map(_is_clock, table.numeric))
    if (
        not within
        or _ANY_SCALE.search(fold(heading.name))
        or (scope and not heading.mentions("transmission"))
    ):
        return "", 1.0
    if not heading.mentions("transmission transmittance t"):
        table.notes.append("Took the light as a transmission, since it has no unit and lies from 0 to 1.")
    return "transmission", 1.0


def _tidy(table: Table | ChannelTable, spectrum: Spectrum, heading: Heading) -> Spectrum:
    """In rising order, without empty cells, and no longer than a fit needs."""
    whole = np.isfinite(spectrum.detuning) & np.isfinite(spectrum.light)
    if not whole.all():
        table.notes.append(
            f"Left out {np.count_nonzero(~whole)} rows that are empty or out of range in {heading}."
        )
    order = np.argsort(spectrum.detuning[whole], kind="stable")
    x, light = spectrum.detuning[whole][order], spectrum.light[whole][order]
    if x.size < _FEWEST_ROWS or x[0] == x[-1]:
        raise InputError(f"the axis does not change along {heading}. Name another with --axis-column.")
    if np.unique(light).size > 30 and np.count_nonzero(light == light.max()) > max(5, 0.02 * light.size):
        raise InputError(f"{heading} is cut off at its top. Record it again on a wider range.")
    if x.size > MOST_POINTS:
        starts = np.arange(0, x.size, math.ceil(x.size / MOST_POINTS))
        counts = np.diff([*starts, x.size])
        x, light = (np.add.reduceat(each, starts) / counts for each in (x, light))
    return replace(spectrum, detuning=x, light=light)

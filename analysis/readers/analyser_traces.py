"""Reads the traces of a spectrum analyser's export, or of any table of level against frequency."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.demodulation import FEWEST_SAMPLES
from labctl.analysis.demodulation.level_trace import Swept, ZeroSpan
from labctl.analysis.errors import InputError
from labctl.analysis.readers.analyser_layouts import (
    Block,
    Settings,
    has_blocks,
    read_blocks,
    top_settings,
    with_unit_cells,
)
from labctl.analysis.readers.tables.cells import to_number
from labctl.analysis.readers.tables.headings import Heading, find_unit, fold
from labctl.analysis.readers.tables.table import Table, listing
from labctl.analysis.readers.time_axis import is_index, is_time

Floats = NDArray[np.float64]

OHMS = 50
# The squared rms volts at 0 dB.
_REFERENCES = {"dbm": 1e-3 * OHMS, "dbw": OHMS, "dbpw": 1e-12 * OHMS, "dbv": 1, "dbmv": 1e-6, "dbuv": 1e-12}
_LEVELS = "dBm, dBuV, dBmV, dBV, W, Vrms or Vpk"
_DENSITY = re.compile(r"\b(dB\w*|\w?[VW](rms|pk)?\^?[2²]?) ?/ ?\S*Hz", re.IGNORECASE)
BLANK = 1e-40  # squared volts; Keysight fills an unused trace with -1000 dBm


@dataclass(frozen=True, eq=False)
class AnalyserTrace:
    heading: Heading
    levels: Swept | ZeroSpan
    assumptions: tuple[str, ...]


def is_analyser_export(table: Table, unit: str | None, interval: float | None) -> bool:
    """Whether the table holds levels against frequency or in zero span, and so no waveform."""
    settings = top_settings(table)
    headings = with_unit_cells(table.numeric, table.first_rows[0])
    stated = Heading(0, unit_text=settings.text("x unit"))
    if stated.base == "Hz" or (unit and _plain(unit) in _REFERENCES):
        return True
    if "bandwidth" in settings.cells and (has_blocks(table) or _is_zero_span(settings)):
        return True
    if interval is None and not any(is_time(each) and not is_index(each) for each in headings):
        if any(_is_frequency(each) and np.ptp(_first_values(table, each)) != 0 for each in headings):
            return True
        if not unit and len(headings) > 1 and not any(each.unit_text for each in headings):
            _refuse_bare_spectrum(table, *headings[:2])
    units = [each.unit_text or settings.text("y unit") for each in headings if not is_time(each)]
    return (
        not unit
        and any(_plain(each) in _REFERENCES for each in units)
        and not any(each.base == "V" for each in headings)
    )


def _first_values(table: Table, heading: Heading) -> Floats:
    values = np.array(
        [to_number(row.cell(heading.index), table.mark) for row in table.first_rows[:200]], float
    )
    return values[np.abs(values) < 1e30] if np.any(np.abs(values) < 1e30) else np.zeros(1)


def _refuse_bare_spectrum(table: Table, axis: Heading, level: Heading) -> None:
    """With no names or units, the first column would pass for seconds."""
    steps = np.diff(places := _first_values(table, axis))
    if is_index(axis) or steps.size < FEWEST_SAMPLES or places[0] < 0 or steps.min() <= 0 or steps.min() == 1:
        return
    if steps.min() > 1 or (places[-1] > 1 and np.median(_first_values(table, level)) < -30):
        raise InputError(
            f"{axis} has no unit, and looks more like hertz than seconds. For a spectrum, give the unit of "
            "the levels, as in --value-unit dBm. For a waveform, give --value-unit V."
        )


def _plain(unit: str) -> str:
    return re.sub(r"[\s()\[\]]|rms$", "", fold(unit))


def _is_frequency(heading: Heading) -> bool:
    if heading.unit_text:
        return heading.base == "Hz" and not _DENSITY.search(heading.name)
    return heading.mentions("frequency frequencies freq frequenz hz") or fold(heading.name) == "f"


def _is_zero_span(settings: Settings) -> bool:
    return settings.number("span") == 0 or settings.number("start") == settings.number("stop")


def read_analyser_traces(
    table: Table, *, column: str | int | None, option: str, interval: float | None, unit: str | None
) -> list[AnalyserTrace]:
    """The trace in `column`, which the user names with `option`, or else every trace in use."""
    if interval is not None:
        raise InputError("it holds a spectrum analyser's levels, not a waveform. Leave out --interval.")
    blocks = read_blocks(table)
    found: dict[Heading, tuple[Block, Heading | None, Floats]] = {}
    for block in blocks:
        axes = _axes(block)
        if not axes:
            _refuse_grouped_span(block, table.mark)
        levels = [each for each in block.columns if each not in axes and not is_time(each)]
        names = block.settings.cells.get("names", [])
        if len(names) == 1:  # R&S's auto peak detector adds a column of minima
            levels = levels[:1] if not any(each.name for each in levels) else levels
        for place, level in enumerate(levels):
            heading = _with_unit(level, block.settings)
            heading = (
                replace(heading, name=names[place], stem=names[place]) if place < len(names) else heading
            )
            heading = replace(heading, index=len(found)) if len(blocks) > 1 else heading
            axis = next((each for each in reversed(axes) if each.index < level.index), next(iter(axes), None))
            found[heading] = block, axis, block.columns[level]
    if not found:
        raise InputError("it has no column of levels beside the frequencies. Export a trace too.")
    if column is not None:
        chosen = [_choose(list(found), str(column).strip(), option, table.notes)]
    else:
        chosen = [each for each in found if unit or _is_level(each.unit_text)] or list(found)[:1]
        chosen = [each for each in chosen if not np.all(found[each][2] == found[each][2][0])] or chosen[:1]
        if others := [each for each in found if each not in chosen]:
            table.notes.append(f"Left out what is blank or no level: {listing(others)}.")
    return [_trace(heading, *found[heading], unit, list(table.notes)) for heading in chosen]


def _axes(block: Block) -> list[Heading]:
    """The columns of frequencies, or of times in zero span. Some analysers give each trace its own."""
    headings = list(block.columns)
    for test in (_is_frequency, lambda each: is_time(each) and not is_index(each)):
        if axes := [each for each in headings if test(each)]:
            return axes
    # Tektronix writes the level first, or alone.
    rising = [each for each in headings[:2] if np.all(np.diff(block.columns[each]) > 0)]
    return (rising or headings)[:1] if len(headings) > 1 else []


def _refuse_grouped_span(block: Block, mark: str) -> None:
    """300.000 may be 300 or 300,000, unless the levels show that the point is the decimal mark."""
    shown = any(np.any(levels != np.round(levels)) for levels in block.columns.values())
    for text in map(block.settings.text, ("start", "stop", "centre", "span")):
        if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}( ?\w?Hz)?", text) and not (shown and mark in text):
            raise InputError(
                f"the frequency {text!r} in its settings may have a decimal mark or a thousands separator. "
                "Use one decimal mark throughout and no thousands separators."
            )


def _with_unit(heading: Heading, settings: Settings) -> Heading:
    """The N9340B has a trace's mode in brackets, where others have its unit."""
    if density := _DENSITY.search(heading.name):
        return replace(heading, unit_text=density[0])
    if heading.unit or re.search(r"db|/", fold(heading.unit_text)) or not settings.text("y unit"):
        return heading
    return replace(heading, unit_text=settings.text("y unit"))


def _is_level(unit: str) -> bool:
    return _plain(unit) in _REFERENCES or Heading(0, unit_text=unit).base in ("V", "W")


def _choose(headings: list[Heading], wanted: str, option: str, notes: list[str]) -> Heading:
    def named(name: str) -> list[Heading]:
        return [each for each in headings if _plain(name) in (_plain(each.name), _plain(each.stem))]

    numbered = [each for each in headings if str(each.index + 1) == wanted]
    if numbered and (namesake := named(f"trace{wanted}")) and namesake != numbered:
        notes.append(f"Took {wanted} as a column's number. For trace {wanted}, give {option} Trace{wanted}.")
    found = numbered or named(wanted) or named(f"trace{wanted}")
    if len(found) != 1 or not wanted:
        raise InputError(f"{wanted!r} names no one trace. Give {option} one of {listing(headings)}.")
    return found[0]


def _trace(
    heading: Heading, block: Block, axis: Heading | None, values: Floats, unit: str | None, notes: list[str]
) -> AnalyserTrace:
    settings, present = block.settings, ~np.isnan(values)
    if np.count_nonzero(present) < FEWEST_SAMPLES:
        raise InputError(f"{heading} has fewer than {FEWEST_SAMPLES} points. Export the whole trace.")
    if not present.all():
        notes.append(f"Left out {np.count_nonzero(~present)} points that have no level in {heading}.")
    powers = _powers(values[present], heading, unit, notes)
    bandwidth = settings.number("bandwidth") if settings.number("bandwidth") > 0 else 0.0
    frequencies = _frequencies(block, axis, values.size, notes)
    if isinstance(frequencies, float):
        notes.append(
            "Took the mean power of a trace in zero span. It does not show the floor, so smoothed noise can "
            "pass for a tone."
        )
        return AnalyserTrace(heading, ZeroSpan(frequencies, powers, bandwidth), tuple(notes))
    frequencies, powers = _rising(frequencies[present], powers)
    step = float(np.median(np.diff(frequencies)))
    if 0 < bandwidth < 3 * step and re.match("sam|rms|av", fold(settings.text("detector"))):
        notes.append(
            f"The points are {step:.3g} Hz apart and the filter is {bandwidth:.3g} Hz wide, so this detector "
            "can read a line low. Use the peak detector, or more points."
        )
    return AnalyserTrace(heading, Swept(frequencies, powers, bandwidth), tuple(notes))


def _frequencies(block: Block, axis: Heading | None, count: int, notes: list[str]) -> Floats | float:
    """Each point's in Hz, or the one frequency of a trace in zero span, which may be unknown: NaN."""
    settings = block.settings
    start, stop, centre, span = map(settings.number, ("start", "stop", "centre", "span"))
    text = (axis.unit_text if axis else "") or settings.text("x unit")
    unit = find_unit(text or "".join(settings.cells.get("start", [])[1:2]))
    if _is_zero_span(settings) or (unit.base == "s" if unit else axis and is_time(axis)):
        return centre if centre > 0 else start if start == stop > 0 else math.nan
    if axis is None:
        start, stop = (start, stop) if stop > start else (centre - span / 2, centre + span / 2)
        if not stop > start:
            raise InputError("it has levels but no frequencies. Export them too, as the first column.")
        return np.linspace(start, stop, count)
    if text and not (unit and unit.base == "Hz"):
        raise InputError(f"{axis} is in {text!r}, which is no frequency. Export levels against Hz.")
    if not np.all(np.abs(block.columns[axis]) < 1e30):
        raise InputError(f"a point has no frequency in {axis}. Fill it in, or delete the row.")
    frequencies = block.columns[axis] * (unit.factor if unit and text else 1)
    if stop > 0 and not 0.01 * stop < frequencies.max() < 100 * stop:
        raise InputError(
            f"{axis} ends at {frequencies.max():.9g} Hz, but the settings say {stop:.9g} Hz. Export it again."
        )
    if not text and not math.isclose(frequencies[-1], stop, rel_tol=0.01):
        notes.append(f"Took {axis} as the frequency in Hz.")
    return frequencies if np.ptp(frequencies) else float(frequencies[0])


def _rising(frequencies: Floats, powers: Floats) -> tuple[Floats, Floats]:
    """The points from low to high. A frequency repeats where ranges of a scan meet, or digits are few."""
    if frequencies[0] > frequencies[-1]:
        frequencies, powers = frequencies[::-1], powers[::-1]
    steps = np.diff(frequencies)
    if steps.min() < 0:
        place = int(steps.argmin())
        raise InputError(
            f"the frequencies turn back, from {frequencies[place]:.9g} to {frequencies[place + 1]:.9g} Hz. "
            "Keep one sweep in the file, or give each a column."
        )
    firsts = np.flatnonzero(np.concatenate([[True], steps > 1e-30]))
    if firsts.size < FEWEST_SAMPLES:
        raise InputError(
            f"it has fewer than {FEWEST_SAMPLES} frequencies. Export them with all their digits."
        )
    return frequencies[firsts], np.maximum.reduceat(powers, firsts)


def _powers(values: Floats, heading: Heading, given: str | None, notes: list[str]) -> Floats:
    """Squared peak volts."""
    text = given or heading.unit_text
    if not _is_level(text):
        cause = f"{heading} is in {text!r}, which is no absolute level" if text else f"{heading} has no unit"
        cause = f"--value-unit cannot be {given!r}" if given else cause
        raise InputError(f"{cause}. Give --value-unit {_LEVELS}.")
    unit, reference = find_unit(text), _REFERENCES.get(_plain(text))
    if values.max() > (300 if reference else 1e15) or (not reference and values.min() < 0):
        worst = values.min() if not reference and values.min() < 0 else values.max()
        raise InputError(f"{heading} holds {worst:g}, which is no level in {text}. Check --value-unit.")
    if reference:
        powers = 2 * reference * 10 ** (np.maximum(values, -1000) / 10)
    elif unit and unit.base == "W":
        powers = 2 * OHMS * unit.factor * values
    else:
        assert unit
        powers = (unit.factor * values) ** 2
        if not re.search("rms|pk|peak|pp", fold(text)):
            notes.append(f"Took {heading} as rms, as analysers give it. --value-unit Vpk says otherwise.")
            powers *= 2
    if powers.max() < BLANK or not values.any():
        raise InputError(f"{heading} is blank. Choose a trace that was in use.")
    return np.asarray(powers)

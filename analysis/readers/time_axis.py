"""Finds the sample interval of an oscilloscope export, from its time column or its header."""

import re

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.errors import InputError
from labctl.analysis.readers.tables.cells import to_number
from labctl.analysis.readers.tables.headings import Heading, find_unit, fold
from labctl.analysis.readers.tables.table import Table

GIVE_INTERVAL = "give the time between samples with --interval"
_SETTING = re.compile(r"(?:ch\d+:)? ?([-+.,\d]+(?:e[-+]?\d+)?) ?(\S*)")


def is_time(heading: Heading) -> bool:
    if heading.base:
        return heading.base in ("s", "index")
    return heading.mentions("time zeit temps") or fold(heading.stem) == "t" or is_index(heading)


def is_index(heading: Heading) -> bool:
    return heading.base == "index" or fold(heading.name) in ("index", "sample", "samples", "n", "nr", "point")


def stated_interval(table: Table) -> float | None:
    """Return the sample interval in seconds that the file's settings state, if any."""
    above = table.layout.above
    for position, row in enumerate([*above, *table.first_rows[:30]]):
        for index, cell in enumerate(row.cells):
            key, _, text = fold(cell).partition("=")
            key, text = key.strip(" :"), text.strip()
            if key == "increment" and position + 1 < len(above):  # Rigol puts the value below its name
                text = above[position + 1].cell(index)
            elif key in ("sample interval", "sampling period", "tinc", "sample rate"):
                text = text or row.cell(index + 1)
            else:
                continue
            if not (setting := _SETTING.fullmatch(fold(text))):
                continue
            number, unit = to_number(setting[1], "," if "," in setting[1] else "."), find_unit(setting[2])
            if not number or not number > 0:
                continue
            if key == "sample rate" and setting[2] in ("", "hz", "sa/s"):
                return 1 / number
            if key != "sample rate" and (unit.base == "s" if unit else not setting[2]):
                return number * (unit.factor if unit else 1)
    return None


def find_interval(table: Table, heading: Heading, times: NDArray[np.float64]) -> float:
    """Return the sample interval in seconds from a time column, which must be evenly spaced."""
    stated = stated_interval(table)
    step, rounded = even_step(times, heading)
    if is_index(heading) or (not heading.unit and abs(step - 1) < 1e-9):
        if stated is None:
            raise InputError(
                f"{heading} counts samples, and the file does not say how fast; {GIVE_INTERVAL}."
            )
        return stated * step
    if heading.unit_text and heading.base != "s":
        raise InputError(f"{heading} is in {heading.unit_text!r}, which is no known time; {GIVE_INTERVAL}.")
    step *= heading.unit.factor if heading.unit else 1
    agrees = stated is not None and abs(step / stated - 1) < 0.02
    if not heading.unit and not agrees:
        table.notes.append(f"Took {heading} as the time in seconds.")
    if rounded and stated and agrees:
        return stated
    if rounded:
        table.notes.append(f"The times are rounded; took the samples as evenly spaced, {step:.6g} s apart.")
    return step


def even_step(times: NDArray[np.float64], heading: Heading) -> tuple[float, bool]:
    """The slope of the times, and whether they were written with too few digits to show each step."""
    if not np.abs(times).max() < 1e30:
        sample = int(np.argmin(np.abs(times) < 1e30)) + 1
        raise InputError(f"sample {sample} has no time in {heading}. Fill it in, or {GIVE_INTERVAL}.")
    count = times.size
    error = np.arange(count) - (count - 1) / 2
    centred = times - times.mean()
    step = float(error @ centred) / float(error @ error)
    error *= -step
    error += centred
    del centred
    worst = float(np.abs(error, out=error).max())
    if step > 0 and worst < 0.2 * step:
        return step, False
    jumps = np.abs(np.diff(times) - step)
    # Rounding spoils many steps by a little; a lost row spoils one, and shifts all that follow.
    if step > 0 and np.count_nonzero(jumps > 0.15 * step) > max(5, count / 100):
        digit = _last_digit(times)
        if worst < 0.7 * digit + 0.1 * step and digit < step * count / 20:
            return step, True
    sample = int(jumps.argmax())
    raise InputError(
        f"the times in {heading} do not rise evenly: sample {sample + 2} goes from {times[sample]:.9g} to "
        f"{times[sample + 1]:.9g}. Export one whole record with all its digits, or {GIVE_INTERVAL}."
    )


def _last_digit(times: NDArray[np.float64]) -> float:
    """The size of the last digit that the largest times were written with."""
    largest = float(np.abs(times).max())
    spread = times[:: max(1, times.size // 997)]
    decade = 10.0 ** np.floor(np.log10(largest * (1 - 1e-9)))
    spread = spread[np.abs(spread) >= decade]
    for digits in range(12):
        scaled = spread / decade * 10**digits
        if np.all(np.abs(scaled - np.round(scaled)) < 1e-3):
            return float(decade / 10**digits)
    return 0.0

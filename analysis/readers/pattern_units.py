"""Determines the angle unit of a pattern table, and whether it holds amplitude, power or dB."""

import math
from typing import get_args

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.errors import InputError, suggest
from labctl.analysis.pattern import Quantity
from labctl.analysis.readers.pattern_columns import AMPLITUDE_WORDS, POWER_WORDS
from labctl.analysis.readers.tables.headings import Heading, Unit, given_unit

WIDEST_ANGLE = 1080
_QUANTITIES: dict[str, Quantity] = {"V": "amplitude", "A": "amplitude", "W": "power", "dB": "db", "dBm": "db"}


def to_degrees(
    angles: NDArray[np.float64], heading: Heading, angle_unit: str | None, notes: list[str]
) -> NDArray[np.float64]:
    unit = given_unit(angle_unit, "--angle-unit", ("deg", "rad")) if angle_unit else heading.unit
    fix = "Give --angle-unit deg or --angle-unit rad"
    if heading.unit_text if unit is None else unit.base != "deg":
        raise InputError(
            f"{heading} is in {heading.unit_text!r}, which is no angle. {fix}, or another column."
        )
    largest = float(np.abs(angles).max())
    if unit is None:
        if largest < math.tau + 0.02 and np.any(angles % 0.25):
            raise InputError(
                f"the angles have no unit and reach only {largest:.3g}, so may be radians. {fix}."
            )
        notes.append("The angles have no unit; took them as degrees.")
        unit = Unit("deg")
    if largest * unit.factor > WIDEST_ANGLE:
        raise InputError(
            f"{heading} reaches {largest * unit.factor:g} degrees, past the limit of {WIDEST_ANGLE}. "
            "Check --angle-column and --angle-unit."
        )
    return angles * unit.factor


def meaning(
    values: NDArray[np.float64],
    heading: Heading,
    quantity: str | None,
    value_unit: str | None,
    notes: list[str],
) -> tuple[Quantity, Unit]:
    """Return the readings' quantity and unit. The unit's base is empty where it is unknown."""
    unit = given_unit(value_unit, "--value-unit", tuple(_QUANTITIES)) if value_unit else heading.unit
    if unit and unit.base not in _QUANTITIES:
        raise InputError(f"{heading} is in {heading.unit_text}, which is no reading. Give --value-column.")
    if not unit and heading.unit_text:
        notes.append(
            f"The unit {heading.unit_text!r} of {heading} is not known; took the numbers as they are."
        )
    if quantity is None:
        kind = _QUANTITIES[unit.base] if unit else _infer(values, heading, notes)
    else:
        choices: dict[str, Quantity] = {choice: choice for choice in get_args(Quantity)}
        if quantity.lower() not in choices:
            raise InputError(f"--quantity cannot be {quantity!r}. {suggest(quantity, choices)}")
        kind = choices[quantity.lower()]
        if unit and (kind == "db") != (_QUANTITIES[unit.base] == "db"):
            raise InputError(
                f"{heading} is in {value_unit or heading.unit_text}, so it is not {quantity}. "
                "Leave out --quantity, or correct the unit with --value-unit."
            )
    if kind == "amplitude" and values.min() < 0:
        raise InputError(
            f"{heading} goes down to {values.min():g}, and an amplitude cannot be negative. "
            "Use the magnitude (a lock-in's R), or say what it is with --quantity and --value-unit."
        )
    return kind, unit or Unit("dB" if kind == "db" else "")


def _infer(values: NDArray[np.float64], heading: Heading, notes: list[str]) -> Quantity:
    kind: Quantity
    if heading.mentions("db dbm dbi"):
        kind, reason = "db", "by its name"
    elif np.mean(values < 0) > 0.5 and values.min() < -3:
        kind, reason = "db", "as most values are negative"
    elif values.min() < 0 or heading.mentions("gain level pegel"):
        raise InputError(
            f"{heading} has no unit, and may be in dB or not. Give --quantity amplitude, power or db."
        )
    elif heading.mentions(POWER_WORDS):
        kind, reason = "power", "by its name"
    else:
        kind = "amplitude"
        reason = "by its name" if heading.mentions(AMPLITUDE_WORDS) else "as no value is negative"
    notes.append(f"Took {heading} as {'dB' if kind == 'db' else kind}, {reason}. --quantity says otherwise.")
    return kind

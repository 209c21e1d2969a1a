"""Parses and formats numbers with units, such as "16 cm". The rest of labctl uses plain floats."""

import functools
import math
import re
from typing import Any

from labctl.analysis.errors import InputError

# pint's own list takes a third of a second to load, and would read "12 percent" as an angle.
_DEFINITIONS = """
pico- = 1e-12 = p-
nano- = 1e-9 = n-
micro- = 1e-6 = u- = \N{MICRO SIGN}- = \N{GREEK SMALL LETTER MU}-
milli- = 1e-3 = m-
centi- = 1e-2 = c-
kilo- = 1e3 = k-
mega- = 1e6 = M-
giga- = 1e9 = G-
tera- = 1e12 = T-
meter = [length] = m = metre
inch = 0.0254 * meter = in
second = [time] = s
minute = 60 * second = min
hour = 3600 * second = h
hertz = 1 / second = Hz
volt = [voltage] = V
ampere = [current] = A
watt = volt * ampere = W
ohm = volt / ampere = Ohm
kelvin = [temperature] = K
degree_Celsius = kelvin; offset: 273.15 = degC = celsius
degree = [angle] = deg
radian = 57.29577951308232 * degree = rad
dBm = 1e-3 watt; logbase: 10; logfactor: 10
""".strip().splitlines()
# Word processors and web pages put these between a number and its unit, and ahead of a line.
PLAIN_SPACES = dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x3000], " ") | {0x200B: "", 0x2060: ""}
_MEASURE = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*", re.DOTALL)
_UNIT = re.compile(r"(?:1?/)?[^\W\d]+(?:\^-?\d)?(?:\s*[/*]\s*[^\W\d]+(?:\^-?\d)?){0,3}")


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry(_DEFINITIONS)


def parse_measure(text: str, unit: str, *, bare: bool = False) -> float:
    """Convert text such as "16 cm" to `unit`. With `bare`, a number alone is taken to be in `unit`."""
    plain = (
        text.translate(PLAIN_SPACES)
        .replace("\N{MINUS SIGN}", "-")
        .replace("\N{DEGREE SIGN}C", "degC")
        .replace("\N{DEGREE SIGN}", "deg")
    )
    match = _MEASURE.fullmatch(plain)
    if not match:
        raise InputError(f'{text!r} is not a number with a unit. Write it like "1.5 {unit}".')
    number, given = float(match[1]), match[2]
    if re.match(r",\d", given):
        raise InputError(f"{text!r} has a comma in the number. Use a decimal point and no separators.")
    if not given and not bare:
        raise InputError(f'{text!r} has no unit. Add one, as in "{match[1]} {unit}".')
    value = number if given in ("", unit) else _convert(number, given, unit, text)
    if not math.isfinite(value):
        raise InputError(f"{text!r} is not a finite value in {unit}.")
    return value


def _convert(number: float, given: str, unit: str, text: str) -> float:
    import numpy as np
    import pint

    problem = InputError(f"{text!r} does not convert to {unit}. Use {unit} or a unit of the same kind.")
    if not _UNIT.fullmatch(given):
        raise problem
    try:
        with np.errstate(all="ignore"):
            value = _registry().Quantity(number, "1" + given if given[0] == "/" else given).m_as(unit)
    except (pint.PintError, ValueError, TypeError, OverflowError, AssertionError) as error:
        raise problem from error
    return float(f"{value:.15g}")  # so that 16 cm is 0.16 m to the last bit


def format_measure(value: float, unit: str) -> str:
    """Text that `parse_measure` reads back exactly."""
    if math.isinf(value):
        return "inf"
    short = f"{value:.12g}"
    return f"{short if float(short) == value else repr(value)} {unit}"

"""Formats numbers for messages, with SI prefixes or in dB."""

import math

_PREFIXES = {-4: "p", -3: "n", -2: "u", -1: "m", 0: ""}


def with_prefix(value: float, unit: str) -> str:
    """Format three digits with an SI prefix, as in "69.6 nA", in ASCII for Windows consoles."""
    rounded = float(f"{value:.3g}")
    power = math.floor(math.log10(abs(rounded)) / 3) if 0 < abs(rounded) < math.inf else 0
    if power not in _PREFIXES:
        power = 0
    return f"{rounded / 1000.0**power:.3g} {_PREFIXES[power]}{unit}"


def in_hertz(value: float) -> str:
    """Format three digits of a frequency, as in "3.24 MHz"."""
    for size, prefix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(float(f"{value:.3g}")) >= size:
            return f"{value / size:.3g} {prefix}Hz"
    return f"{value:.3g} Hz"


def change_in_db(change: float) -> str:
    """Format a change in dB with its sign, or as "more than 100 dB"."""
    return f"{change:+.1f} dB" if abs(change) < 100 else "more than 100 dB"

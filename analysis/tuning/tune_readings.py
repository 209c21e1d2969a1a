"""Collects the events of a tune-up run into one table, with device-independent column names."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.errors import InputError

Readings = NDArray[np.void]

# What a plan stores with each point. A level is NaN while its generator is off.
SETTINGS: dict[str, tuple[Any, str]] = {
    "stage": ("", ""),
    "scan": (0, ""),
    "piezo_offset_v": (math.nan, "V"),
    "lo_level_dbm": (math.nan, "dBm"),
    "lo_detuning_hz": (0.0, "Hz"),
    "signal_level_dbm": (math.nan, "dBm"),
}
_MEASURED = ("lo_angle", "dc", "dc_sigma", "amplitude", "sigma", "clock")
_TYPES: dict[str, Any] = {"stage": "U16", "scan": int, "clipped": bool}
CLIPS = "The detector's voltage is beyond the digitizer's range. Lower its gain, and detector.gain with it."


class NoResult(InputError):
    """The bench lacks what an experiment needs, or its readings do not show what was looked for."""


def as_readings(events: Iterable[Mapping[str, Any]], fields: Mapping[str, str]) -> Readings:
    """`fields` names the keys of the events, as in a start document. What is unknown is NaN."""
    keys = {"dc_sigma": f"{fields.get('dc')}_sigma", **fields}
    names = [*SETTINGS, *_MEASURED]
    rows = [
        (
            *(math.nan if (value := event.get(keys.get(name, name))) is None else value for name in names),
            bool(event.get(keys.get("clipped", ""))),
        )
        for event in events
    ]
    return np.array(rows, dtype=[(name, _TYPES.get(name, float)) for name in (*names, "clipped")])


def of_stage(readings: Readings, stage: str) -> Readings:
    """Return the readings of one stage, without those that clipped."""
    return np.asarray(readings[(readings["stage"] == stage) & ~readings["clipped"]])


def scans(readings: Readings, stage: str) -> list[Readings]:
    rows = of_stage(readings, stage)
    return [rows[rows["scan"] == number] for number in np.unique(rows["scan"])]


def light(readings: Readings) -> NDArray[np.float64]:
    """The DC level, rising with the light also behind an inverting amplifier."""
    return np.asarray(np.abs(readings["dc"]))


def dc_noise(readings: Readings) -> float:
    """Return the noise of one DC reading. Repeats reveal slow noise that a single capture cannot."""
    repeats = of_stage(readings, "rest")
    if len(repeats) < 2:
        raise NoResult(CLIPS if readings["clipped"].any() else "The run ended too early. Run it again.")
    stated = np.nan_to_num(repeats["dc_sigma"])
    return max(
        float(light(repeats).std(ddof=1)), float(np.median(stated)), 1e-9 * light(repeats).max(), 1e-15
    )


def root_milliwatts(dbm: Any) -> Any:
    """Convert dBm to sqrt(mW), to which a generator's field is proportional."""
    return 10 ** (dbm / 20)

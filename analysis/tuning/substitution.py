"""Calibrates the signal path against the LO path by substitution: levels that give equal probe transmission.

The signal generator seldom reaches a field that splits the line. Unlike the beat, the DC level does not
depend on the horns' angles, nor on how fast the atoms and the detector are.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from labctl.analysis.estimate import Estimate
from labctl.analysis.theory.arrays import Floats
from labctl.analysis.tuning.tune_readings import (
    NoResult,
    Readings,
    dc_noise,
    light,
    of_stage,
    root_milliwatts,
    scans,
)

# The two horns' fields differ in how they vary along the cell, and the LO's has reflections of its own.
UNEVEN_FIELDS_DB = 0.07
FEWEST_ROUNDS = 4
_CLEAR_SIGMAS = 8
_FAINT_SHARE = 0.05  # of the largest change that the signal makes
_SLOPE_ERROR = 0.3  # relative, as the curve bends
_WORST_DB = 1.0
UNSTEADY = (
    "The match of the two generators did not repeat. Steady the probe's power and the locks; "
    "or raise instruments.signal.max_power if that is safe, or the digitizer's averages."
)


@dataclass(frozen=True, eq=False)
class SignalPath:
    """`gain_db` is the signal's field over the LO's at equal levels. `field` is in V/m per sqrt(mW)."""

    gain_db: Estimate
    field: Estimate
    warnings: tuple[str, ...]
    readings: Readings

    def to_dict(self) -> dict[str, Any]:
        """Return the signal path's relative gain and field calibration, with units in the keys."""
        return {"against_lo_db": self.gain_db.to_dict(), "field_v_per_m_per_sqrt_mw": self.field.to_dict()}

    def rows(self) -> list[tuple[str, str]]:
        field = [("Signal field", f"{self.field.scaled(1e3)} mV/m per sqrt(mW), the mean along the cell")]
        return [("Signal path", f"{self.gain_db} dB against the LO's"), *field * bool(self.field.value)]


def ladder(readings: Readings, role: str) -> tuple[Floats, Floats]:
    """A generator's levels, rising, and how each changes the light from that with RF off just before."""
    rows = readings[readings["stage"] == f"{role}_ladder"]
    off, on = rows[:-1:2], rows[1::2]
    sound = np.flatnonzero(~(off["clipped"] | on["clipped"]))[::-1]
    return on[f"{role}_level_dbm"][sound], (light(on) - light(off))[sound]


def faintest_change(readings: Readings) -> float:
    """Return the smallest change in the DC level that is clearly above noise and drift."""
    largest = np.abs(ladder(readings, "signal")[1]).max(initial=0)
    return max(_CLEAR_SIGMAS * dc_noise(readings), _FAINT_SHARE * float(largest))


def rough_gain(readings: Readings) -> float:
    """In dB, from the stretch in which both ladders still rise from nothing, where a match is unique."""
    least = faintest_change(readings)
    (lo_levels, lo), (signal_levels, signal) = (
        _first_rise(readings, role, least) for role in ("lo", "signal")
    )
    if len(lo) > 1 and len(signal) and lo[0] * signal[0] > 0:
        lo, signal = np.log(np.abs(lo)), np.log(np.abs(signal))
        shared = (lo[0] <= signal) & (signal <= lo[-1])
        if shared.any():
            return float(np.median((np.interp(signal, lo, lo_levels) - signal_levels)[shared]))
    raise NoResult(
        "The two generators do not change the transmitted light alike at any levels allowed. "
        "Check both horns and the lock point; or raise instruments.signal.max_power if that is safe, "
        "or the digitizer's averages."
    )


def _first_rise(readings: Readings, role: str, least: float) -> tuple[Floats, Floats]:
    levels, changes = ladder(readings, role)
    clear = np.abs(changes) > least
    start = int(np.argmax(np.append(clear, True)))
    sizes = changes[start:] * np.sign(changes[start : start + 1].sum())
    # The point before a fall may be past the turn already.
    falls = np.flatnonzero(np.diff(sizes) <= 0)
    end = start + (int(falls[0]) if falls.size else len(sizes))
    return levels[start:end], changes[start:end]


def gains(readings: Readings, stage: str) -> tuple[Floats, Floats]:
    """Return the path gain in dB from each LO, signal, LO triple, and its correction for unequal light."""
    sides = of_stage(readings, "slope")
    rounds = [rows for rows in scans(readings, stage) if len(rows) == 3]
    if not rounds or len(np.unique(sides["lo_level_dbm"])) < 2:
        return np.zeros(0), np.zeros(0)
    slope = np.polyfit(sides["lo_level_dbm"], light(sides), 1)[0]
    if abs(slope) * np.ptp(sides["lo_level_dbm"]) < _CLEAR_SIGMAS / 2 * dc_noise(readings):
        raise NoResult(UNSTEADY)
    misses = np.array([light(rows) @ [-0.5, 1, -0.5] for rows in rounds]) / slope
    return misses + [rows["lo_level_dbm"][0] - rows["signal_level_dbm"][1] for rows in rounds], misses


def analyse_signal_path(readings: Readings, lo_field: Estimate) -> SignalPath:
    """`lo_field` is in V/m per sqrt(mW), where it has been measured."""
    rough = rough_gain(readings)
    found, misses = gains(readings, "match")
    if (count := len(found)) < FEWEST_ROUNDS:
        raise NoResult("The run ended before the two generators were matched. Run it again.")
    # With so few rounds, Student's distribution is wider than their standard error.
    scatter = found.std(ddof=1) * math.sqrt((count - 1) / (count - 3) / count)
    gain, sigma = float(found.mean()), math.hypot(scatter, _SLOPE_ERROR * misses.mean(), UNEVEN_FIELDS_DB)
    if not (sigma < _WORST_DB and abs(gain - rough) < 3 * _WORST_DB):
        raise NoResult(UNSTEADY)
    if lo_field.value is None:
        warning = "The LO's field is not calibrated, so the signal's is known only against it."
        return SignalPath(Estimate(gain, sigma), Estimate(None), (warning,), readings)
    field = lo_field.value * root_milliwatts(gain)
    relative = math.hypot((lo_field.sigma or 0) / lo_field.value, sigma * math.log(10) / 20)
    return SignalPath(Estimate(gain, sigma), Estimate(field, field * relative), (), readings)

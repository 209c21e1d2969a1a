"""The signal's path against the LO's: each generator alone, at levels that pass the same light.

The signal generator seldom reaches a field that splits the line. Unlike the beat, the DC level does not
depend on the horns' angles, nor on how fast the atoms and the detector are.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from labctl.analysis.estimate import Estimate
from labctl.analysis.theory.arrays import Floats
from labctl.analysis.tuning.peaks import CLEAR_SIGMAS
from labctl.analysis.tuning.readings import (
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
_WORST_DB = 1.0


@dataclass(frozen=True, eq=False)
class SignalPath:
    """`gain_db` is the signal's field over the LO's at equal levels. `field` is in V/m per sqrt(mW)."""

    gain_db: Estimate
    field: Estimate
    warnings: tuple[str, ...]
    readings: Readings

    def to_dict(self) -> dict[str, Any]:
        return {"against_lo_db": self.gain_db.to_dict(), "field_v_per_m_per_sqrt_mw": self.field.to_dict()}

    def rows(self) -> list[tuple[str, str]]:
        field = [("Signal field", f"{self.field.scaled(1e3)} mV/m per sqrt(mW)")]
        return [("Signal path", f"{self.gain_db} dB against the LO's"), *field * bool(self.field.value)]


def ladder(readings: Readings, role: str) -> tuple[Floats, Floats]:
    """A generator's levels, rising, and how each changes the light from that with RF off."""
    rows = np.sort(of_stage(readings, f"{role}_ladder"), order=f"{role}_level_dbm")
    return rows[f"{role}_level_dbm"], light(rows) - light(of_stage(readings, "rest")).mean()


def rough_gain(readings: Readings) -> float:
    """In dB, from the stretch in which both ladders still rise from nothing, where a match is unique."""
    noise = dc_noise(readings)
    (lo_levels, lo), (signal_levels, signal) = (
        _first_rise(readings, role, noise) for role in ("lo", "signal")
    )
    if len(lo) > 1 and len(signal) and lo[0] * signal[0] > 0:
        lo, signal = np.log(np.abs(lo)), np.log(np.abs(signal))
        shared = (lo[0] <= signal) & (signal <= lo[-1])
        if shared.any():
            return float(np.median((np.interp(signal, lo, lo_levels) - signal_levels)[shared]))
    raise NoResult(
        "The two generators do not change the transmitted light alike at any levels allowed. Check both horns "
        "and the lock point; or raise instruments.signal.max_power if that is safe, or the digitizer's averages."
    )


def _first_rise(readings: Readings, role: str, noise: float) -> tuple[Floats, Floats]:
    levels, changes = ladder(readings, role)
    clear = np.abs(changes) > CLEAR_SIGMAS * noise
    start = int(np.argmax(np.append(clear, True)))
    sizes = changes[start:] * np.sign(changes[start : start + 1].sum())
    # The point before a fall may be past the turn already.
    falls = np.flatnonzero(np.diff(sizes) <= 0)
    end = start + (int(falls[0]) if falls.size else len(sizes))
    return levels[start:end], changes[start:end]


def gain_in(rows: Readings) -> float:
    """In dB, from one round: the signal alone, between two levels of the LO alone."""
    by_lo = np.isfinite(rows["lo_level_dbm"])
    if by_lo.sum() != 2 or len(rows) != 3:
        return math.nan
    (first, second), (at_first, at_second) = rows["lo_level_dbm"][by_lo], light(rows)[by_lo]
    if at_first == at_second:
        return math.nan
    share = (light(rows)[~by_lo][0] - at_first) / (at_second - at_first)
    return float(first + share * (second - first) - rows["signal_level_dbm"][~by_lo][0])


def analyse_signal_path(readings: Readings, lo_field: Estimate) -> SignalPath:
    """`lo_field` is in V/m per sqrt(mW), where it has been measured."""
    rough = rough_gain(readings)
    gains = np.array([gain_in(rows) for rows in scans(readings, "match")])
    count = len(gains)
    # With so few rounds, Student's distribution is wider than their standard error.
    scatter = (
        gains.std(ddof=1) * math.sqrt((count - 1) / (count - 3) / count) if count >= FEWEST_ROUNDS else 9
    )
    if not (scatter < _WORST_DB and abs(gains.mean() - rough) < 3 * _WORST_DB):
        raise NoResult(
            "The match of the two generators did not repeat. Steady the probe's power and the locks, "
            "or raise instruments.signal.max_power if that is safe."
        )
    gain, sigma = float(gains.mean()), math.hypot(scatter, UNEVEN_FIELDS_DB)
    if lo_field.value is None:
        warning = (
            "The LO's field is not calibrated, so the signal's is known only against it. Run `labctl tune`."
        )
        return SignalPath(Estimate(gain, sigma), Estimate(None), (warning,), readings)
    field = lo_field.value * root_milliwatts(gain)
    relative = math.hypot((lo_field.sigma or 0) / lo_field.value, sigma * math.log(10) / 20)
    return SignalPath(Estimate(gain, sigma), Estimate(field, field * relative), (), readings)

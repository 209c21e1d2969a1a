"""The plan that calibrates the signal's path against the LO's."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from bluesky.utils import plan

from labctl.analysis.tuning import substitution
from labctl.analysis.tuning.peaks import CLEAR_SIGMAS
from labctl.analysis.tuning.readings import NoResult, dc_noise, light, of_stage
from labctl.plans.path import Approach
from labctl.plans.roles import Roles
from labctl.plans.stubs import Plan, put
from labctl.plans.tuning_frame import Station, horn_angle, level_range, require_dc, tuning_experiment

LADDER_STEP_DB, LADDER_RANGE_DB = 4.0, 100.0
BRACKET_DB = 0.5
ROUNDS = 6


@plan
def signal_path(
    bench: Roles,
    *,
    highest_lo: float | None = None,
    highest_signal: float | None = None,
    angle: float | None = None,
    md: Mapping[str, Any] | None = None,
) -> Plan[None]:
    """Find levels at which the signal generator alone, and the LO alone, change the probe's light alike.

    The levels stay at or below the highest given, in dBm, and `max_power`. The lasers stay locked.
    The LO's horn stands at `angle`, or else at the signal's.
    """
    require_dc(bench)
    arguments = {"highest_lo": highest_lo, "highest_signal": highest_signal, "angle": angle}
    about = {"plan_name": "signal_path", "plan_args": arguments, **(md or {})}
    place = horn_angle(bench, angle)
    ranges = {
        "lo": level_range(bench, "lo", None, highest_lo),
        "signal": level_range(bench, "signal", None, highest_signal),
    }

    def body(station: Station, horn: Approach) -> Plan[None]:
        yield from horn.go(place)
        yield from put(bench.signal.frequency, bench.receiver.frequency)
        with contextlib.suppress(NoResult):
            yield from station.rest()
            for role in ("signal", "lo"):
                yield from _ladder(station, role, *ranges[role])
            yield from _match(station, ranges)
        yield from put(bench.signal.frequency, bench.receiver.frequency + bench.receiver.beat_frequency)

    yield from tuning_experiment(bench, body, [place], about, ("lo_level_dbm", "dc_v"))


def _ladder(station: Station, role: str, lowest: float, highest: float) -> Plan[None]:
    """Downward, until the generator no longer changes the light. Twice in a row, as the change has zeros."""
    noise, faint = dc_noise(station.readings), 0
    at_rest = light(of_stage(station.readings, "rest")).mean()
    station.begin(f"{role}_ladder")
    for level in np.arange(highest, max(lowest, highest - LADDER_RANGE_DB), -LADDER_STEP_DB):
        yield from station.drive(role, min(round(float(level), 2), highest))
        change = abs(light((yield from station.take()))[0] - at_rest)
        faint = 0 if change > CLEAR_SIGMAS * noise else faint + 1
        if faint == 2:
            break
    yield from station.drive(role, None)


def _match(station: Station, ranges: Mapping[str, tuple[float, float]]) -> Plan[None]:
    """Alternate quickly where the light depends most on the level, so that drift has no time to act."""
    gain = substitution.rough_gain(station.readings)
    levels, changes = substitution.ladder(station.readings, "lo")
    (lo_low, lo_high), (signal_low, signal_high) = ranges["lo"], ranges["signal"]
    low = max(signal_low, lo_low + LADDER_STEP_DB - gain)
    high = min(signal_high, lo_high - LADDER_STEP_DB - gain)
    choices = np.linspace(min(low, high), high, 201)
    steepness = np.interp(choices + gain, levels[1:] - np.diff(levels) / 2, np.diff(changes), left=0)
    level = min(max(math.floor(choices[np.abs(steepness).argmax()]), signal_low), signal_high)

    for turn in range(-2, ROUNDS):
        station.begin("match" if turn >= 0 else "approach")
        sides = (-BRACKET_DB, None, BRACKET_DB)[:: 1 if turn % 2 else -1]
        for side in sides:
            on, off = ("signal", "lo") if side is None else ("lo", "signal")
            yield from station.drive(off, None)
            lo_level = min(max(round(level + gain + (side or 0), 2), lo_low), lo_high)
            yield from station.drive(on, level if side is None else lo_level)
            yield from station.take()
        if turn < 0 and math.isfinite(better := substitution.gain_in(station.readings[-3:])):
            gain += min(max(better - gain, -2.0), 2.0)

"""The plan that calibrates the signal's field at the cell against the LO's, by substitution."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from bluesky.utils import plan

from labctl.analysis.start_record import StartRecord
from labctl.analysis.tuning import substitution
from labctl.analysis.tuning.tune_readings import NoResult, light
from labctl.plans.core.approach import Approach
from labctl.plans.core.bench_roles import Roles
from labctl.plans.core.stubs import Plan, put
from labctl.plans.tuneup.station import Station, horn_angle, level_range, require_dc, tuning_experiment

LADDER_STEP_DB, LADDER_RANGE_DB = 5.0, 100.0
SLOPE_DB = 2.0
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
    """Calibrate the signal's field against the LO's, by substitution.

    The plan finds levels at which each generator alone changes the probe transmission by the same amount.
    The lasers stay locked.

    Parameters
    ----------
    bench : Bench
        An open bench, from `labctl.open_bench`.
    highest_lo : float, optional
        Highest LO level, in dBm. The default is the most that the generator and its `max_power` allow.
    highest_signal : float, optional
        Highest signal level, in dBm. The default is the most that the generator and its `max_power` allow.
    angle : float, optional
        Angle of the LO horn, in degrees. The default is the bench file's `signal.angle`.
    md : dict, optional
        Your own metadata for the run's start document.

    Yields
    ------
    Msg
        Messages for a RunEngine. Subscribe a `labctl.RunWriter` to store the run.

    Examples
    --------
    A RunEngine runs the plan. Here it is only listed, up to its start document.

    >>> with labctl.open_bench("lab", sim=True) as bench:
    ...     plan = labctl.plans.signal_path(bench, angle=0)
    ...     start = next(message.kwargs for message in plan if message.command == "open_run")
    ...     plan.close()
    >>> start["plan_name"]
    'signal_path'
    """
    require_dc(bench)
    arguments = {"highest_lo": highest_lo, "highest_signal": highest_signal, "angle": angle}
    about = StartRecord(plan_name="signal_path", plan_args=arguments).into(md)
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
    """Lower the level in steps until it twice has no effect on the probe. Once could be a zero crossing."""
    faint = 0
    station.begin(f"{role}_ladder")
    for level in np.arange(highest, max(lowest, highest - LADDER_RANGE_DB), -LADDER_STEP_DB):
        before = yield from _alone(station, role, None)
        change = (yield from _alone(station, role, min(round(float(level), 2), highest))) - before
        faint = 0 if abs(change) > substitution.faintest_change(station.readings) else faint + 1
        if faint == 2:
            break


def _match(station: Station, ranges: Mapping[str, tuple[float, float]]) -> Plan[None]:
    """Alternate the generators quickly, to cancel drift, where the transmission is steepest in level."""
    gain = substitution.rough_gain(station.readings)
    levels, changes = substitution.ladder(station.readings, "lo")
    (lo_low, lo_high), (signal_low, signal_high) = ranges["lo"], ranges["signal"]
    low = max(signal_low, lo_low + LADDER_STEP_DB - gain)
    high = min(signal_high, lo_high - LADDER_STEP_DB - gain)
    choices = np.linspace(min(low, high), high, 201)
    steepness = np.interp(choices + gain, levels[1:] - np.diff(levels) / 2, np.diff(changes), left=0)
    level = min(max(math.floor(choices[np.abs(steepness).argmax()]), signal_low), signal_high)

    def lo_level(beside: float = 0.0) -> float:
        return min(max(round(level + gain + beside, 2), lo_low), lo_high)

    station.begin("slope")
    for side in (-1, 1, 1, -1):
        yield from _alone(station, "lo", lo_level(side * SLOPE_DB))
    for stage in ["approach"] * 2 + ["match"] * ROUNDS:
        station.begin(stage)
        for role, setting in (("lo", lo_level()), ("signal", level), ("lo", lo_level())):
            yield from _alone(station, role, setting)
        if stage == "approach":
            for better in substitution.gains(station.readings, stage)[0][-1:]:
                gain += min(max(float(better) - gain, -SLOPE_DB), SLOPE_DB)


def _alone(station: Station, role: str, level: float | None) -> Plan[float]:
    """The detector's DC level with one generator at `level`, and the other off."""
    yield from station.drive("signal" if role == "lo" else "lo", None)
    yield from station.drive(role, level)
    return float(light((yield from station.take()))[0])

"""Plans that scan an RF level at the beam's peak: the best LO level, and the receiver's sensitivity."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from bluesky.utils import plan

from labctl.analysis.errors import InputError
from labctl.analysis.start_record import StartRecord
from labctl.analysis.theory.planning.lo_maxima import WEAK_SIGNAL
from labctl.analysis.tuning import linearity, lo_level
from labctl.analysis.tuning.beat_levels import amplitudes
from labctl.analysis.tuning.tune_readings import NoResult, scans
from labctl.plans.core.approach import Approach
from labctl.plans.core.bench_roles import Roles
from labctl.plans.core.stubs import Plan
from labctl.plans.sweeps.preparation import MOST_POINTS, check_arc, coarse_angles
from labctl.plans.tuneup.beam_search import Beam
from labctl.plans.tuneup.station import (
    Station,
    horn_angle,
    level_range,
    levels_between,
    reachable,
    require_noise,
    tuning_experiment,
)

LO_STEP_DB, SUMMIT_DB = 2.0, 2.5
LEAST_ROUNDS, MOST_ROUNDS = 2, 8
SIGNAL_STEP_DB, WEAK_SIGNAL_STEP_DB = 2.5, 5.0
FLOOR_POINTS = 16


@plan
def lo_optimisation(
    bench: Roles,
    *,
    lowest_lo: float | None = None,
    highest_lo: float | None = None,
    path_gain: float | None = None,
    angle: float | None = None,
    start: float = -60.0,
    stop: float = 60.0,
    md: Mapping[str, Any] | None = None,
) -> Plan[None]:
    """Measure the beat note's SNR against the LO level, coarsely and then closely around each maximum.

    Parameters
    ----------
    bench : Bench
        An open bench, from `labctl.open_bench`.
    lowest_lo : float, optional
        Lowest LO level, in dBm. The default makes the LO's field ten times the signal's.
    highest_lo : float, optional
        Highest LO level, in dBm. The default is the most that the generator and its `max_power` allow.
    path_gain : float, optional
        The signal's field over the LO's at equal generator levels, in dB. The default is the bench file's.
    angle : float, optional
        Angle of the LO horn, in degrees. By default the plan searches for the beam's peak.
    start, stop : float
        The range of that search, in degrees.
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
    ...     plan = labctl.plans.lo_optimisation(bench, start=-20, stop=20)
    ...     start = next(message.kwargs for message in plan if message.command == "open_run")
    ...     plan.close()
    >>> start["plan_name"]
    'lo_optimisation'
    """
    require_noise(bench)
    arguments = {"lowest_lo": lowest_lo, "highest_lo": highest_lo, "path_gain": path_gain}
    low, high = level_range(bench, "lo", lowest_lo, highest_lo)
    if lowest_lo is None:
        if path_gain is None:
            ratio = bench.receiver.signal.field / bench.receiver.lo.field
            path_gain = 20 * math.log10(ratio) + bench.levels["lo"] - bench.levels["signal"]
        low = max(low, round(bench.levels["signal"] + path_gain - 20 * math.log10(WEAK_SIGNAL), 2))
    if not high - low >= 1:
        raise NoResult(
            f"Only LO levels from {low:g} dBm, ten times the signal's field unless --lowest-lo is given, "
            f"to {high:g} dBm are left to try. Lower signal.power, or widen the range."
        )
    present = min(max(bench.levels["lo"], low), high)

    def ladder(station: Station) -> Plan[list[float]]:
        station.begin("ladder")
        # The bench file's own level is among them, so that runs at it get a measured responsivity.
        for part in (levels_between(present, low, LO_STEP_DB), levels_between(present, high, LO_STEP_DB)[1:]):
            for level in part:
                yield from station.drive("lo", level)
                if (yield from station.take())["clipped"].any():
                    break
        return lo_level.rivals(station.readings, station.averages, 1.2 * LO_STEP_DB)

    def body(station: Station, beam: Beam) -> Plan[None]:
        peaks = yield from ladder(station)
        # At a level near a null of the atoms' slope, parts of the cell oppose each other and split the beam.
        yield from station.drive("lo", peaks[0])
        if not (yield from beam.holds()):
            yield from beam.find()
            peaks = yield from ladder(station)
        levels = scans(station.readings, "ladder")[-1]["lo_level_dbm"]
        yield from _climb(station, peaks, max(float(levels.min()), low), min(float(levels.max()), high))

    about = StartRecord(plan_name="lo_optimisation").into(md)
    yield from _on_the_beam(bench, body, present, (angle, start, stop), arguments, about, "lo_level_dbm")


def _climb(station: Station, peaks: list[float], low: float, high: float) -> Plan[None]:
    """Rescan the levels around each SNR maximum, until one is clearly the best or they are equal."""
    averages = station.averages
    windows = {
        station.begin("summit"): np.linspace(max(peak - SUMMIT_DB, low), min(peak + SUMMIT_DB, high), 5)
        for peak in peaks
    }
    for done in range(1, MOST_ROUNDS + 1):
        for scan, levels in windows.items():
            station.begin("summit", scan)
            for level in levels.round(2).clip(low, high).tolist():
                yield from station.drive("lo", level)
                yield from station.take()
        if done >= LEAST_ROUNDS and (found := lo_level.summits(station.readings, averages)):
            best = found[0]
            close = [
                int(other.rows["scan"][0])
                for other in found
                if best.snr_db - other.snr_db < 2.5 * math.hypot(best.snr_sigma, other.snr_sigma)
            ]
            windows = {scan: levels for scan, levels in windows.items() if scan in close}
            if len(windows) < 2 or best.snr_sigma < 0.12:
                return


@plan
def sensitivity(
    bench: Roles,
    *,
    lo_level: float | None = None,
    highest_signal: float | None = None,
    angle: float | None = None,
    start: float = -60.0,
    stop: float = 60.0,
    md: Mapping[str, Any] | None = None,
) -> Plan[None]:
    """Measure the noise floor, and the beat note against the signal level from there up to compression.

    Parameters
    ----------
    bench : Bench
        An open bench, from `labctl.open_bench`.
    lo_level : float, optional
        LO level, in dBm. The default is the bench file's.
    highest_signal : float, optional
        Highest signal level, in dBm. The default is the most that the generator and its `max_power` allow.
    angle : float, optional
        Angle of the LO horn, in degrees. By default the plan searches for the beam's peak.
    start, stop : float
        The range of that search, in degrees.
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
    ...     plan = labctl.plans.sensitivity(bench, highest_signal=-10)
    ...     start = next(message.kwargs for message in plan if message.command == "open_run")
    ...     plan.close()
    >>> start["plan_name"]
    'sensitivity'
    """
    require_noise(bench)
    arguments = {"lo_level": lo_level, "highest_signal": highest_signal}
    low, high = level_range(bench, "signal", None, highest_signal)
    level = bench.levels["lo"] if lo_level is None else lo_level
    bench.lo.power.check_value(level)

    def body(station: Station, beam: Beam) -> Plan[None]:
        averages = station.averages
        yield from station.drive("lo", level)
        yield from station.drive("signal", None)
        station.begin("floor")
        for _ in range(FLOOR_POINTS):
            yield from station.take()
        station.begin("ladder")
        present = min(bench.levels["signal"], high)
        for weaker in np.arange(present, low, -WEAK_SIGNAL_STEP_DB).round(2).clip(low, present).tolist():
            yield from station.drive("signal", weaker)
            row = yield from station.take()
            if not amplitudes(row, averages)[0] > 2 * row["sigma"][0] * math.sqrt(averages):
                break
        for stronger in levels_between(present, high, SIGNAL_STEP_DB)[1:]:
            if _is_compressed(station, averages):
                break
            yield from station.drive("signal", stronger)
            if (yield from station.take())["clipped"].any():
                break

    about = StartRecord(plan_name="sensitivity").into(md)
    yield from _on_the_beam(
        bench, body, level, (angle, start, stop), arguments, about, "signal_level_dbm", high
    )


def _is_compressed(station: Station, averages: int) -> bool:
    try:
        curve = linearity.response(station.readings, averages)
    except NoResult:
        return False
    return curve.first_beyond is not None and curve.first_beyond < len(curve.levels) - 1


def _on_the_beam(
    bench: Roles,
    body: Callable[[Station, Beam], Plan[None]],
    level: float,
    place: tuple[float | None, float, float],
    arguments: Mapping[str, Any],
    md: Mapping[str, Any],
    axis: str,
    highest_signal: float = math.inf,
) -> Plan[None]:
    """Run `body` with both generators on and the horn on the beam, found with the LO at `level`."""
    angle, start, stop = place
    check_arc(start, stop, 2)
    arc = sorted(reachable(bench, end) for end in (start, stop))
    if angle is None and arc[0] == arc[1]:
        raise InputError(f"The rail reaches no angle from {start:g} to {stop:g} deg. Give others.")
    angles = (
        coarse_angles(bench, np.linspace(arc[0], arc[1], MOST_POINTS).tolist())
        if angle is None
        else [horn_angle(bench, angle)]
    )

    def on_the_beam(station: Station, horn: Approach) -> Plan[None]:
        yield from station.drive("lo", level)
        yield from station.drive("signal", min(bench.levels["signal"], highest_signal))
        beam = Beam(station, horn, angles)
        yield from beam.find()
        yield from body(station, beam)

    arguments = {**arguments, "angle": angle, "start": start, "stop": stop}
    averaging = require_noise(bench)
    window, averages = averaging.window.get(), averaging.averages.get()
    about = StartRecord(plan_args=arguments, motors=[bench.rail.name], window=window, averages=averages).into(
        md
    )
    yield from tuning_experiment(bench, on_the_beam, angles, about, (axis, "amplitude_v"))

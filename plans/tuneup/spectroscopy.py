"""Plans that scan a laser: the EIT spectrum, and the Autler-Townes calibration of the LO's field."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from bluesky.utils import plan

from labctl.analysis.errors import InputError
from labctl.analysis.start_record import StartRecord
from labctl.analysis.tuning.spectra import Doublet, Line
from labctl.analysis.tuning.tune_readings import NoResult, root_milliwatts
from labctl.devices import abilities
from labctl.devices.protocols import ScannableLaser
from labctl.plans.core.approach import Approach
from labctl.plans.core.bench_roles import Roles
from labctl.plans.core.stubs import Plan, perform
from labctl.plans.tuneup.laser_scan import LaserScan
from labctl.plans.tuneup.station import Station, horn_angle, level_range, require_dc, tuning_experiment

SPLIT_SHARE = 0.35  # of the line's height: once its centre has sunk to this, the doublet is resolved
LADDER_STEP_DB = 2.0
WIDEST_RANGE_DB = 12.0  # above that level: a wider doublet gains little, and an uneven field smears it
MOST_LEVELS = 50
# RF Rabi frequencies in line widths, near the two maxima of the slope. These spectra tell the rates apart.
UNSPLIT_WIDTHS = (0.07, 0.8)
UNSPLIT_POINTS = 13


@plan
def eit_spectrum(
    bench: Roles,
    *,
    laser: str = "coupling",
    span: float = 0.2,
    tuning: float | None = None,
    highest_lo: float | None = None,
    angle: float | None = None,
    md: Mapping[str, Any] | None = None,
) -> Plan[None]:
    """Scan a laser's piezo to find the EIT line, and record the line with RF off.

    The laser's lock is opened for the scan. Piezo and lock are restored however the plan ends.

    Parameters
    ----------
    bench : Bench
        An open bench, from `labctl.open_bench`.
    laser : str
        The laser to scan: "coupling" or "probe".
    span : float
        How far the piezo may move to each side of its present voltage, in V.
    tuning : float, optional
        The laser's tuning coefficient, in Hz/V. By default it is measured, from the shift of the
        Autler-Townes doublet when the LO is detuned.
    highest_lo : float, optional
        Highest LO level, in dBm. The default is the most that the generator and its `max_power` allow.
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
    ...     plan = labctl.plans.eit_spectrum(bench, span=0.1, tuning=500e6)
    ...     start = next(message.kwargs for message in plan if message.command == "open_run")
    ...     plan.close()
    >>> start["plan_name"]
    'eit_spectrum'
    """
    arguments = {"laser": laser, "span": span, "tuning": tuning, "highest_lo": highest_lo, "angle": angle}
    about = StartRecord(plan_name="eit_spectrum", plan_args=arguments).into(md)
    yield from _spectroscopy(bench, laser, span, tuning, highest_lo, angle, 2 if tuning is None else 0, about)


@plan
def autler_townes(
    bench: Roles,
    *,
    levels: int = 4,
    laser: str = "coupling",
    span: float = 0.2,
    tuning: float | None = None,
    highest_lo: float | None = None,
    angle: float | None = None,
    md: Mapping[str, Any] | None = None,
) -> Plan[None]:
    """Record the EIT line and its Autler-Townes doublet at several LO levels, to calibrate the LO's field.

    For a fit of the atoms' rates, it also records the line under two LO levels too weak to split it, and
    the light with the coupling beam blocked if the bench has a shutter. The laser's lock is opened for the
    scan. Piezo and lock are restored however the plan ends.

    Parameters
    ----------
    bench : Bench
        An open bench, from `labctl.open_bench`.
    levels : int
        The most LO levels at which the doublet is recorded, from 2 to 50.
    laser : str
        The laser to scan: "coupling" or "probe".
    span : float
        How far the piezo may move to each side of its present voltage, in V.
    tuning : float, optional
        The laser's tuning coefficient, in Hz/V. By default it is measured, from the shift of the
        Autler-Townes doublet when the LO is detuned.
    highest_lo : float, optional
        Highest LO level, in dBm. The default is the most that the generator and its `max_power` allow.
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
    ...     plan = labctl.plans.autler_townes(bench, levels=3)
    ...     start = next(message.kwargs for message in plan if message.command == "open_run")
    ...     plan.close()
    >>> start["plan_name"]
    'autler_townes'
    """
    if not 2 <= levels <= MOST_LEVELS:
        raise InputError(f"levels: {levels} is out of range. Give 2 to {MOST_LEVELS}.")
    arguments = {
        "levels": levels,
        "laser": laser,
        "span": span,
        "tuning": tuning,
        "highest_lo": highest_lo,
        "angle": angle,
    }
    about = StartRecord(plan_name="autler_townes", plan_args=arguments).into(md)
    yield from _spectroscopy(bench, laser, span, tuning, highest_lo, angle, levels, about, for_rates=True)


def _spectroscopy(
    bench: Roles,
    laser: str,
    span: float,
    tuning: float | None,
    highest_lo: float | None,
    angle: float | None,
    levels: int,
    md: Mapping[str, Any],
    *,
    for_rates: bool = False,
) -> Plan[None]:
    if tuning is not None and not 1e3 <= abs(tuning) <= 1e13:
        raise InputError(f"tuning: {tuning:g} Hz/V is out of range. Give the light's, such as 500 MHz/V.")
    device, angle = _scannable(bench, laser, span), horn_angle(bench, angle)
    require_dc(bench)
    lowest, highest = level_range(bench, "lo", None, highest_lo)

    def body(station: Station, horn: Approach) -> Plan[None]:
        scan = LaserScan(station, device, span)
        yield from horn.go(angle)
        yield from station.rest()
        if for_rates:
            yield from station.block_coupling()
        with contextlib.suppress(NoResult):
            line = yield from scan.find_line()
            if levels:
                first = yield from _splitting_level(scan, line, lowest, highest)
                widest = yield from _doublets(scan, line, first, highest, levels)
                if for_rates:
                    yield from _unsplit_lines(scan, line, widest, lowest)
                if tuning is None:
                    yield from station.drive("lo", widest.level)
                    yield from scan.move_doublet(line, widest)
        # After any other ending, or in a pause, the guard has the laser do this.
        yield from station.drive("lo", None)
        yield from perform(device.end_scan)
        yield from perform(device.recover)

    yield from tuning_experiment(bench, body, [angle], md, ("piezo_offset_v", "dc_v"))


def _scannable(bench: Roles, laser: str, span: float) -> ScannableLaser:
    if laser not in ("coupling", "probe"):
        raise InputError(f"laser: there is no {laser!r}. Choose coupling or probe.")
    if not 1e-4 <= span < math.inf:
        raise InputError(f"span: {span:g} V is out of range. Give 0.1 mV or more.")
    device = abilities.scannable(bench.coupling if laser == "coupling" else bench.probe)
    if device is None:
        raise NoResult(
            f"The {laser} laser cannot be scanned, as its driver sets no piezo. "
            "Use a driver that does, or scan the other laser with --laser."
        )
    volts = device.piezo.get()
    try:
        for end in (volts - span, volts + span):
            device.piezo.check_value(end)
    except InputError as error:
        raise InputError(f"A scan of {span:g} V each way does not fit: {error} Shorten --span.") from error
    return device


def _splitting_level(scan: LaserScan, line: Line, lowest: float, highest: float) -> Plan[float]:
    """The lowest LO level that splits the EIT line, judged at its centre; else the highest allowed."""
    station = scan.station
    station.begin("centre")

    def is_split(level: float) -> Plan[bool]:
        yield from station.drive("lo", level)
        return (yield from scan.light_at(line.peak.position)) - line.baseline < SPLIT_SHARE * line.peak.height

    level = min(max(station.bench.levels["lo"], lowest), highest)
    if (yield from is_split(level)):
        while (lower := round(level - LADDER_STEP_DB, 2)) >= lowest and (yield from is_split(lower)):
            level = lower
        return level
    while level < highest:
        level = min(round(level + LADDER_STEP_DB, 2), highest)
        if (yield from is_split(level)):
            break
    return level


def _doublets(scan: LaserScan, line: Line, first: float, highest: float, count: int) -> Plan[Doublet]:
    """Trace the doublet from the level `first` upward, each from the one before. Returns the widest."""
    centre, width = line.peak.position, line.peak.width
    middle, rabi, known_at, widest = centre, 2 * width, first, None
    top = min(first + WIDEST_RANGE_DB, highest)
    for level in dict.fromkeys(np.linspace(first, top, count).round(2).clip(max=highest).tolist()):
        splitting = math.hypot(rabi * root_milliwatts(level - known_at), 2 * (middle - centre))
        if widest and abs(middle) + splitting / 2 + width > scan.span:
            break
        yield from scan.station.drive("lo", level)
        if doublet := (yield from scan.doublet("doublet", line, middle, splitting, width)):
            middle, rabi, known_at = doublet.middle, doublet.rabi(line), level
            width = min(doublet.left.width, doublet.right.width)
            widest = doublet if doublet.resolved else widest
    if widest is None:
        raise NoResult("unresolved")
    return widest


def _unsplit_lines(scan: LaserScan, line: Line, widest: Doublet, lowest: float) -> Plan[None]:
    centre, width = line.peak.position, line.peak.width
    for share in UNSPLIT_WIDTHS:
        rabi = share * width
        if rabi >= widest.rabi(line):
            continue
        level = round(widest.level + 20 * math.log10(rabi / widest.rabi(line)), 2)
        if level >= lowest:
            yield from scan.station.drive("lo", min(level, widest.level))
            yield from scan.trace("unsplit", centre + (width + rabi / 2) * np.linspace(-1, 1, UNSPLIT_POINTS))

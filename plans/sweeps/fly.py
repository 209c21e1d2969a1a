"""The fly sweep: the beat is measured while the horn moves."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from bluesky.utils import plan

from labctl.analysis.errors import InputError
from labctl.analysis.start_record import StartRecord
from labctl.devices import abilities
from labctl.devices.protocols import FlyingPositioner
from labctl.plans.core.approach import Approach
from labctl.plans.core.bench_roles import Roles
from labctl.plans.core.recorder import Recorder
from labctl.plans.core.stubs import Plan
from labctl.plans.sweeps.flight import Flight, glide
from labctl.plans.sweeps.preparation import Earlier, check_arc, sweep_experiment

# Of the way from the beam's peak to its null. It lowers no part of the pattern by 0.1 % of the peak.
SMEAR_SHARE = 1 / 50
WIDEST_SMEAR = 0.5  # deg, for cells so short that they have hardly a beam


@plan
def fly_sweep(
    bench: Roles,
    start: float = -60.0,
    stop: float = 60.0,
    points: int = 121,
    *,
    speed: float | None = None,
    smear: float | None = None,
    md: Mapping[str, Any] | None = None,
) -> Plan[None]:
    """Measure the beat note while the LO horn moves, as fast as the instruments keep up.

    Each point stores the angle at which it was really taken. The rail must report its position as it moves.

    Parameters
    ----------
    bench : Bench
        An open bench, from `labctl.open_bench`.
    start, stop : float
        First and last angle of the LO horn, in degrees from the cell's normal.
    points : int
        Number of points, near evenly spaced angles.
    speed : float, optional
        Highest speed, in deg/s. The default, and the upper limit, is the bench file's speed of the rail.
    smear : float, optional
        How far the horn may move during one point, in degrees. The default is a fiftieth of the angle from
        the beam's peak to its first null, and at most 0.5.
    md : dict, optional
        Your own metadata for the run's start document.

    Yields
    ------
    Msg
        Messages for a RunEngine. Subscribe a `labctl.RunWriter` to store the run.

    Examples
    --------
    >>> from bluesky import RunEngine
    >>> RE = RunEngine()
    >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
    ...     uids = RE(labctl.plans.fly_sweep(bench, -2, 2, 5), labctl.RunWriter("runs"))
    >>> labctl.load_run("last").points
    5
    """
    arguments: dict[str, Any] = {
        "start": start,
        "stop": stop,
        "points": points,
        "speed": speed,
        "smear": smear,
    }
    about = StartRecord(plan_name="fly_sweep", plan_args=arguments).into(md)
    yield from fly_through(bench, Earlier(), about, **arguments)


def fly_through(
    bench: Roles,
    earlier: Earlier,
    md: Mapping[str, Any],
    *,
    start: float,
    stop: float,
    points: int,
    speed: float | None = None,
    smear: float | None = None,
) -> Plan[None]:
    """Measure the points that are not among the `earlier` ones."""
    check_arc(start, stop, points)
    if (rail := abilities.flying(bench.rail)) is None:
        raise InputError(
            f"{bench.rail.name}: this positioner cannot tell where it is while it moves, so it cannot fly. "
            "Use --mode step or --mode adaptive."
        )
    if not abilities.reads_in_flight(bench.digitizer):
        raise InputError(
            f"{bench.digitizer.name}: this instrument does not tell exactly when it took a reading, so in "
            "flight every angle would be shifted by an unknown amount. Use --mode step or --mode adaptive."
        )
    top_speed = _top_speed(rail, speed)
    if smear is None:
        lobe = math.degrees(bench.receiver.wavelength / bench.receiver.cell.aperture)
        smear = min(SMEAR_SHARE * lobe, WIDEST_SMEAR)
    elif not 0 < smear < math.inf:
        raise InputError(f"smear: {smear:g} deg is out of range. Give an angle above 0.")
    angles, done = np.linspace(start, stop, points).tolist(), earlier.done
    left = [point for point in range(points) if point not in done]

    def body(recorder: Recorder) -> Plan[None]:
        yield from Flight(recorder, rail, angles, top_speed, smear).run(left)

    # Finding the beat needs no exact angle, but the check of a resumed run does.
    horn = (Approach if earlier.rechecks else _Straight)(bench.rail, stop - start)
    about = StartRecord(mode="fly", num_points=len(left), angles=angles, smear_bound_deg=smear).into(md)
    yield from sweep_experiment(bench, horn, angles, body, earlier, about)


class _Straight(Approach):
    rail: FlyingPositioner

    def go(self, angle: float) -> Plan[None]:
        yield from glide(self.rail, angle)


def _top_speed(rail: FlyingPositioner, speed: float | None) -> float:
    allowed = float(rail.speed.get())
    if speed is not None and not 0 < speed <= allowed:
        raise InputError(
            f"speed: {speed:g} deg/s is out of range. Give a speed above 0 and at most "
            f"instruments.rail.speed, {allowed:g} deg/s."
        )
    return allowed if speed is None else speed

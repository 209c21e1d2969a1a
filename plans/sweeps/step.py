"""Step sweeps of the LO's angle: plain, repeated, two-way, with a reference angle, or as a map."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from bluesky.utils import plan

from labctl.analysis.errors import InputError
from labctl.analysis.start_record import StartRecord
from labctl.plans.core.approach import Approach
from labctl.plans.core.bench_roles import Roles
from labctl.plans.core.recorder import Recorder
from labctl.plans.core.stubs import Plan
from labctl.plans.sweeps.preparation import Earlier, coarse_angles, sweep_experiment
from labctl.plans.sweeps.schedule import Schedule, schedule
from labctl.plans.sweeps.stepper import Stepper


@plan
def angle_sweep(
    bench: Roles,
    start: float = -60.0,
    stop: float = 60.0,
    points: int = 121,
    *,
    repeats: int = 1,
    two_way: bool = False,
    spacing: str = "angle",
    reference_every: int = 0,
    md: Mapping[str, Any] | None = None,
) -> Plan[None]:
    """Step the LO horn through evenly spaced angles, and measure the beat note at rest at each.

    Parameters
    ----------
    bench : Bench
        An open bench, from `labctl.open_bench`.
    start, stop : float
        First and last angle of the LO horn, in degrees from the cell's normal.
    points : int
        Number of angles in one pass.
    repeats : int
        How many times the whole sweep is made.
    two_way : bool
        Follow each pass with one in the opposite direction.
    spacing : str
        "angle" for even steps in the angle, or "sine" for even steps in its sine.
    reference_every : int
        Measure the beam's peak again after this many points, to track drift. 0 turns this off.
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
    ...     uids = RE(labctl.plans.angle_sweep(bench, -10, 10, 3, two_way=True), labctl.RunWriter("runs"))
    >>> labctl.load_run("last").points
    6
    """
    if reference_every < 0:
        raise InputError(f"reference_every: {reference_every} is negative. Give a number of points, or 0.")
    arguments: dict[str, Any] = {"repeats": repeats, "two_way": two_way, "spacing": spacing}
    planned = schedule(start, stop, points, **arguments)
    arguments |= {"start": start, "stop": stop, "points": points, "reference_every": reference_every}
    about = StartRecord(plan_name="angle_sweep", plan_args=arguments)
    yield from step_through(bench, planned, reference_every, Earlier(), about.into(md))


@plan
def angle_map(
    bench: Roles,
    signal_angles: Sequence[float],
    start: float = -60.0,
    stop: float = 60.0,
    points: int = 121,
    *,
    repeats: int = 1,
    spacing: str = "angle",
    md: Mapping[str, Any] | None = None,
) -> Plan[None]:
    """Make one step sweep of the LO horn for each angle of the signal horn.

    The bench needs a `signal_rail`.

    Parameters
    ----------
    bench : Bench
        An open bench, from `labctl.open_bench`.
    signal_angles : sequence of float
        Angles of the signal horn, in degrees; at least two different ones.
    start, stop : float
        First and last angle of the LO horn, in degrees from the cell's normal.
    points : int
        Number of LO angles for each signal angle.
    repeats : int
        How many times the whole sweep is made.
    spacing : str
        "angle" for even steps in the angle, or "sine" for even steps in its sine.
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
    >>> overrides = {"instruments.signal_rail.driver": "zaber"}
    >>> with labctl.open_bench("paper", overrides, sim=True, seed=1) as bench:
    ...     uids = RE(labctl.plans.angle_map(bench, [0, 5], -10, 10, 3), labctl.RunWriter("runs"))
    >>> labctl.load_run("last").points
    6
    """
    signal_angles = [float(angle) for angle in signal_angles]
    if bench.signal_rail is None:
        raise InputError(
            "A map needs a positioner for the signal horn. Add [instruments.signal_rail] to the bench file, "
            "or for a dry run --set instruments.signal_rail.driver=zaber."
        )
    if len(set(signal_angles)) < 2 or not all(map(math.isfinite, signal_angles)):
        raise InputError("signal_angles: a map needs two different angles or more.")
    arguments: dict[str, Any] = {"repeats": repeats, "spacing": spacing, "signal_angles": signal_angles}
    planned = schedule(start, stop, points, **arguments)
    arguments = {"start": start, "stop": stop, "points": points, **arguments}
    about = StartRecord(plan_name="angle_map", plan_args=arguments)
    yield from step_through(bench, planned, 0, Earlier(), about.into(md))


def step_through(
    bench: Roles, planned: Schedule, reference_every: int, earlier: Earlier, md: Mapping[str, Any]
) -> Plan[None]:
    """Measure the points of a schedule that are not among the `earlier` ones."""
    angles, forward, done = planned.angles, planned.directions[0], earlier.done
    left = [point for point in range(len(angles)) if point not in done]
    horn, signal_horn = Stepper(bench.rail, forward), bench.signal_rail and Approach(bench.signal_rail)

    def measure(
        recorder: Recorder, point: int, angle: float, direction: int, stream: str, onward: float | None = None
    ) -> Plan[Any]:
        horn.direction = direction
        return (yield from horn.take(recorder, point, angle, onward, stream))

    def angle_after(count: int) -> float | None:
        """The next angle, if nothing else comes between."""
        if count + 1 == len(left) or (reference_every and (count + 1) % reference_every == 0):
            return None
        point, following = left[count : count + 2]
        labels = (planned.directions, planned.signal_angles or planned.directions)
        return angles[following] if all(label[point] == label[following] for label in labels) else None

    def find_beam(recorder: Recorder) -> Plan[float]:
        heights = {}
        for point, angle in enumerate(coarse_angles(bench, angles)[::forward]):
            values = yield from measure(recorder, point, angle, forward, "search")
            heights[angle] = values.get(recorder.fields["amplitude"], 0.0)
        return max(heights, key=lambda angle: heights[angle])

    def body(recorder: Recorder) -> Plan[None]:
        reference, signal_angle = earlier.reference_angle, None
        if reference_every and reference is None:
            reference = yield from find_beam(recorder)
        for count, point in enumerate(left):
            if reference is not None and count % reference_every == 0:
                yield from measure(recorder, point, reference, forward, "reference")
            if signal_horn and planned.signal_angles and signal_angle != planned.signal_angles[point]:
                signal_angle = planned.signal_angles[point]
                yield from signal_horn.go(signal_angle)
            direction = planned.directions[point]
            yield from measure(recorder, point, angles[point], direction, "primary", angle_after(count))
        if reference is not None:
            yield from measure(recorder, len(angles), reference, forward, "reference")

    # The horn runs up to the far end too, where it turns round.
    paths: list[tuple[Approach, Sequence[float]]] = (
        [(Approach(bench.rail, -forward), angles[::-1])] if -forward in planned.directions else []
    )
    paths += [(signal_horn, sorted(planned.signal_angles))] if signal_horn and planned.signal_angles else []
    about = StartRecord(mode="step", num_points=len(left), **vars(planned)).into(md)
    first_signal_angle = next(iter(planned.signal_angles), None)
    yield from sweep_experiment(
        bench, horn, angles, body, earlier, about, paths=paths, signal_angle=first_signal_angle
    )

"""The adaptive sweep: evenly spaced angles first, then batches of those that improve the fit most."""

import math
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
from bluesky.utils import Msg, plan

from labctl.analysis.errors import InputError
from labctl.analysis.start_record import StartRecord
from labctl.plans.core.background import in_background
from labctl.plans.core.bench_roles import Roles
from labctl.plans.core.recorder import Recorder
from labctl.plans.core.stubs import Plan
from labctl.plans.sweeps.planner import Planner
from labctl.plans.sweeps.preparation import Earlier, check_arc, sweep_experiment
from labctl.plans.sweeps.stepper import Stepper


@plan
def adaptive_sweep(
    bench: Roles,
    start: float = -60.0,
    stop: float = 60.0,
    points: int = 121,
    *,
    target: float | None = None,
    md: Mapping[str, Any] | None = None,
) -> Plan[None]:
    """Find the beam with evenly spaced angles, then measure at the angles that improve the fit most.

    Parameters
    ----------
    bench : Bench
        An open bench, from `labctl.open_bench`.
    start, stop : float
        The range of the LO horn, in degrees from the cell's normal.
    points : int
        Number of points; with `target`, the most that are taken.
    target : float, optional
        Stop once the signal angle's standard error from noise alone is this small, in degrees.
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
    ...     uids = RE(labctl.plans.adaptive_sweep(bench, -20, 20, 15), labctl.RunWriter("runs"))
    >>> labctl.load_run("last").points
    15
    """
    arguments: dict[str, Any] = {"start": start, "stop": stop, "points": points, "target": target}
    about = StartRecord(plan_name="adaptive_sweep", plan_args=arguments).into(md)
    yield from adapt(bench, Earlier(), about, **arguments)


def adapt(
    bench: Roles,
    earlier: Earlier,
    md: Mapping[str, Any],
    *,
    start: float,
    stop: float,
    points: int,
    target: float | None = None,
) -> Plan[None]:
    """Run an adaptive sweep, continuing from the `earlier` points of a resumed run."""
    check_arc(start, stop, points)
    points = int(points)
    if target is not None and not 0 < target < math.inf:
        raise InputError(f"target: {target:g} deg is out of range. Give an uncertainty above 0.")
    horn = Stepper(bench.rail, stop - start)
    planner = Planner(bench, start, stop, points, target)
    planner.recall(earlier.columns)
    done = earlier.done

    def measure(recorder: Recorder, batch: Sequence[tuple[int, float]]) -> Plan[None]:
        for (point, angle), onward in zip_longest(batch, [angle for _, angle in batch[1:]]):
            values = yield from horn.take(recorder, point, angle, onward)
            done.add(point)
            planner.note(angle, {name: values.get(key) for name, key in recorder.fields.items()})

    def body(recorder: Recorder) -> Plan[None]:
        survey = planner.survey()[:: int(horn.direction)]
        yield from measure(recorder, [pair for pair in enumerate(survey) if pair[0] not in done])
        while len(done) < points:
            yield Msg("checkpoint")
            angles = yield from in_background(lambda: planner.next_batch(points - len(done)))
            if not angles:
                break
            angles.sort(reverse=horn.direction < 0)
            yield from measure(recorder, list(enumerate(angles, max(done) + 1)))
        yield Msg("checkpoint")
        yield from recorder.record_incidents(*(yield from in_background(planner.shortfalls)) or ())

    about = StartRecord(mode="adaptive", num_points=points - len(done)).into(md)
    yield from sweep_experiment(bench, horn, np.linspace(start, stop, points).tolist(), body, earlier, about)

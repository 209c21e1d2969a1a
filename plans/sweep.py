"""The step sweep of the LO's angle."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from bluesky import plan_stubs as bps
from bluesky.utils import plan

from labctl.analysis.errors import InputError
from labctl.plans.experiment import experiment, find_beat, measure_noise_floor, switch_on
from labctl.plans.path import Approach
from labctl.plans.recorder import Recorder
from labctl.plans.roles import Roles
from labctl.plans.stubs import Plan, main_field

MOST_POINTS = 100_000


@plan
def angle_sweep(
    bench: Roles,
    start: float = -60.0,
    stop: float = 60.0,
    points: int = 121,
    *,
    md: Mapping[str, Any] | None = None,
) -> Plan[None]:
    """Step the LO's horn from `start` to `stop` degrees, and measure the beat at each of `points` angles."""
    if not (math.isfinite(start) and math.isfinite(stop)) or start == stop:
        raise InputError(f"start is {start:g} deg and stop is {stop:g} deg. Give two different angles.")
    if not 2 <= points <= MOST_POINTS:
        raise InputError(f"points: {points} is out of range. Give 2 to {MOST_POINTS}.")
    about = {"plan_name": "angle_sweep", "plan_args": {"start": start, "stop": stop, "points": points}}
    yield from step_through(bench, np.linspace(start, stop, points).tolist(), md={**about, **(md or {})})


def step_through(
    bench: Roles,
    angles: Sequence[float],
    *,
    done: Collection[int] = (),
    reference: int | None = None,
    md: Mapping[str, Any],
) -> Plan[None]:
    """Measure all `angles` but those whose index is `done`. The one at index `reference` is taken first."""
    horn = Approach(bench.rail, angles[-1] - angles[0])
    yield from horn.check_path(angles)

    def body(recorder: Recorder) -> Plan[None]:
        yield from switch_on(bench)
        yield from find_beat(recorder, horn, _where_to_look(bench, angles))
        yield from recorder.record_settings()
        yield from measure_noise_floor(recorder)
        if reference is not None:
            yield from horn.go(angles[reference])
            yield from recorder.take(reference, "resume_check")
        for point, angle in enumerate(angles):
            if point not in done:
                yield from bps.checkpoint()
                yield from horn.go(angle)
                yield from recorder.take(point)

    about = {
        "angles": list(angles),
        "num_points": len(angles) - len(done),
        "motors": [bench.rail.name],
        "detectors": [bench.digitizer.name],
        "hints": {"dimensions": [[[main_field(bench.rail)], "primary"]]},
    }
    yield from experiment(bench, body, {**about, **md})


def _where_to_look(bench: Roles, angles: Sequence[float]) -> list[float]:
    """Where the signal is believed to be, then the whole arc in steps too small to miss a beam."""
    low, high, cell = min(angles), max(angles), bench.receiver.cell
    aperture = cell.length + (cell.segments - 1) * cell.gap
    step = min(math.degrees(bench.receiver.wavelength / aperture) / 2, 10.0)
    believed = min(max(math.degrees(bench.receiver.signal.angle), low), high)
    return [believed, *np.linspace(low, high, min(math.ceil((high - low) / step) + 1, len(angles))).tolist()]

"""The common start of all sweeps: check the range, turn RF on, find the beat and measure the noise."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from labctl.analysis.errors import InputError
from labctl.analysis.start_record import StartRecord
from labctl.devices.adapters import main_field
from labctl.plans.core.approach import Approach
from labctl.plans.core.bench_roles import Roles
from labctl.plans.core.experiment import experiment, find_beat, measure_noise_floor, switch_on
from labctl.plans.core.recorder import Recorder
from labctl.plans.core.stubs import Plan

MOST_POINTS = 100_000


@dataclass(frozen=True)
class Earlier:
    """The points that a resumed run already has. `columns` are those of its CSV export."""

    columns: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    rechecks: Sequence[tuple[int, float]] = ()  # points to measure again, with their angles
    reference_angle: float | None = None

    @property
    def done(self) -> set[int]:
        return {int(point) for point in self.columns.get("point", ())}


def check_arc(start: float, stop: float, points: int) -> None:
    if not (math.isfinite(start) and math.isfinite(stop)) or start == stop:
        raise InputError(f"start is {start:g} deg and stop is {stop:g} deg. Give two different angles.")
    if not (isinstance(points, numbers.Integral) and 2 <= int(points) <= MOST_POINTS):
        raise InputError(f"points: {points} is out of range. Give a whole number from 2 to {MOST_POINTS}.")


def sweep_experiment(
    bench: Roles,
    horn: Approach,
    angles: Sequence[float],
    body: Callable[[Recorder], Plan[None]],
    earlier: Earlier,
    md: Mapping[str, Any],
    *,
    paths: Sequence[tuple[Approach, Sequence[float]]] = (),
    signal_angle: float | None = None,
) -> Plan[None]:
    """Run `body` with RF on, the beat found and the noise floor taken. `md` must carry the `mode`.

    `angles` span the arc. The keywords are those of `experiment`.
    """

    def prepared(recorder: Recorder) -> Plan[None]:
        yield from switch_on(bench)
        believed = min(max(math.degrees(bench.receiver.signal.angle), min(angles)), max(angles))
        yield from find_beat(recorder, horn, [believed, *coarse_angles(bench, angles)])
        yield from recorder.record_settings()
        yield from measure_noise_floor(recorder)
        for point, angle in earlier.rechecks:
            yield from horn.go(angle)
            yield from recorder.take(point, "resume_check")
        yield from body(recorder)

    about = StartRecord(
        motors=[bench.rail.name],
        detectors=[bench.digitizer.name],
        hints={"dimensions": [[[main_field(bench.rail)], "primary"]]},
    )
    all_paths = [(horn, angles), *paths]
    yield from experiment(bench, prepared, about.into(md), paths=all_paths, signal_angle=signal_angle)


def coarse_angles(bench: Roles, angles: Sequence[float]) -> list[float]:
    """A rising grid over the range of `angles`, fine enough to find the beam, with no more points."""
    low, high = min(angles), max(angles)
    step = min(math.degrees(bench.receiver.wavelength / bench.receiver.cell.aperture) / 2, 10.0)
    return list(np.linspace(low, high, min(math.ceil((high - low) / step) + 1, len(angles))).tolist())

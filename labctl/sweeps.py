"""A sweep as one call."""

from collections.abc import Iterable
from pathlib import Path

from labctl.bench import Bench
from labctl.engine import Callback, execute
from labctl.plans.sweep import angle_sweep
from labctl.runs.run import Run
from labctl.runs.writer import RunWriter


def sweep(
    bench: Bench,
    start: float = -60.0,
    stop: float = 60.0,
    points: int = 121,
    *,
    data: str | Path = "runs",
    waveforms: bool = False,
    callbacks: Iterable[Callback] = (),
) -> Run:
    """Sweep the LO's angle, in degrees, into a new run folder under `data`."""
    plan = angle_sweep(bench, start, stop, points)
    return execute(bench, plan, RunWriter(data), waveforms=waveforms, callbacks=callbacks)

"""`labctl.sweep`: runs a step, fly or adaptive sweep into a new run folder."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, TypedDict, Unpack

from labctl.acquisition.engine import Callback, execute
from labctl.analysis.errors import InputError, suggest
from labctl.analysis.start_record import StartRecord
from labctl.bench import Bench
from labctl.plans import adaptive_sweep, angle_map, angle_sweep, fly_sweep
from labctl.plans.core.stubs import Plan
from labctl.results import calibration as calibrations
from labctl.runs.notes import as_metadata
from labctl.runs.run import Run
from labctl.runs.writer import RunWriter

PLANS: dict[str, Any] = {"step": angle_sweep, "fly": fly_sweep, "adaptive": adaptive_sweep}


class SweepOptions(TypedDict, total=False):
    """The keywords of the sweep plans."""

    repeats: int
    two_way: bool
    spacing: Literal["angle", "sine"]
    reference_every: int
    signal_angles: Sequence[float]
    speed: float | None
    smear: float | None
    target: float | None
    md: Mapping[str, Any] | None


def sweep(
    bench: Bench,
    start: float = -60.0,
    stop: float = 60.0,
    points: int = 121,
    *,
    mode: str = "step",
    data: str | Path = "runs",
    waveforms: bool = False,
    calibration: str = "auto",
    note: str = "",
    tags: Sequence[str] = (),
    callbacks: Iterable[Callback] = (),
    **options: Unpack[SweepOptions],
) -> Run:
    """Sweep the LO's angle, in degrees, into a new run folder under `data`.

    `mode` is "step", "fly" or "adaptive". `options` are the keywords of that mode's plan in `labctl.plans`;
    with `signal_angles`, those of `angle_map`. `calibration` is "auto" for the newest that fits, "none", or
    the run that holds one.
    """
    if mode not in PLANS:
        raise InputError(f"mode: there is no {mode!r}. {suggest(mode, PLANS)}")
    is_map = mode == "step" and "signal_angles" in options
    plan: Any = angle_map if is_map else PLANS[mode]
    for name in options.keys() - inspect.signature(plan).parameters.keys():
        what = "a map" if is_map else f"--mode {mode}"
        raise InputError(f"--{name.replace('_', '-')} does not apply to {what}. Leave it out.")
    md = {**(options.pop("md", None) or {}), **as_metadata(note, tags)}

    def steps() -> Plan[None]:
        record = StartRecord(waveforms=bool(waveforms), **calibrations.for_sweep(bench, data, calibration))
        yield from plan(bench, start=start, stop=stop, points=points, md=record.into(md), **options)

    return execute(bench, steps(), RunWriter(data), waveforms=waveforms, callbacks=callbacks)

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
from labctl.runs.storage.writer import RunWriter

PLANS: dict[str, Any] = {"step": angle_sweep, "fly": fly_sweep, "adaptive": adaptive_sweep}


class SweepOptions(TypedDict, total=False):
    """The keywords that `sweep` passes to its plan. Its docstring describes each."""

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
    """Measure the beat note against the LO horn's angle, and store it in a new run folder.

    Parameters
    ----------
    bench : Bench
        An open bench, from `labctl.open_bench`.
    start, stop : float
        First and last angle of the LO horn, in degrees from the cell's normal.
    points : int
        Number of angles in one pass. An adaptive sweep with a `target` may take fewer.
    mode : {"step", "fly", "adaptive"}
        Stop at each angle, measure while the horn moves, or choose the angles that improve the fit most.
    data : str or Path
        The folder that holds the run folders.
    waveforms : bool
        Also store the oscilloscope's raw waveforms.
    calibration : str
        "auto" for the newest calibration that fits this bench, "none", or the run that holds one.
    note : str
        Free text that is stored with the run.
    tags : sequence of str
        Words to find the run by.
    callbacks : iterable of callable
        Bluesky callbacks, each called with ``(name, document)``.
    **options
        The keywords below. One that does not apply to the mode is refused.

    Other Parameters
    ----------------
    repeats : int, default 1
        Step mode: how many times the whole sweep is made.
    two_way : bool, default False
        Step mode: follow each pass with one in the opposite direction.
    spacing : {"angle", "sine"}, default "angle"
        Step mode: even steps in the angle, or in its sine.
    reference_every : int, default 0
        Step mode: measure the beam's peak again after this many points, to track drift. 0 turns this off.
    signal_angles : sequence of float, optional
        Step mode: make one sweep for each of these angles of the signal horn, in degrees. This needs a
        `signal_rail`, and excludes `two_way` and `reference_every`.
    speed : float, optional
        Fly mode: highest speed, in deg/s. The default is the bench file's speed of the rail.
    smear : float, optional
        Fly mode: how far the horn may move during one point, in degrees. The default is a fiftieth of the
        angle from the beam's peak to its first null, and at most 0.5.
    target : float, optional
        Adaptive mode: stop once the signal angle's standard error is this small, in degrees.
    md : dict, optional
        Your own metadata for the run's start document.

    Returns
    -------
    Run
        The stored run, for `labctl.fit`, `labctl.plot` and `labctl.export`.

    Raises
    ------
    InputError
        If an argument is invalid, or the horn's path would break a limit.
    InstrumentError
        If an instrument fails. The points so far are kept, and `labctl.resume` measures the rest.

    Examples
    --------
    >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
    ...     run = labctl.sweep(bench, -10, 10, 5, note="first look")
    >>> run.status, run.points
    ('complete', 5)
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

"""`labctl.tune`: runs each tune-up experiment into a run folder, and saves the calibration."""

import contextlib
import inspect
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, TypedDict, Unpack

from labctl import plans
from labctl.acquisition.engine import Callback, execute
from labctl.analysis.errors import InputError, suggest
from labctl.analysis.start_record import StartRecord
from labctl.analysis.tuning.tune_readings import NoResult
from labctl.bench import Bench
from labctl.results import calibration as calibrations
from labctl.results.tune_results import (
    PLAN_NAMES,
    TuneUp,
    add_run,
    compose_calibration,
    require_result,
    steps_of,
)
from labctl.runs.notes import as_metadata
from labctl.runs.storage.writer import RunWriter

CHAIN = ("autler_townes", "signal_path", "lo", "sensitivity")  # the first holds an EIT spectrum too
PLANS: dict[str, Any] = {step: vars(plans)[name] for step, name in PLAN_NAMES.items()}


class TuneOptions(TypedDict, total=False):
    """The keywords that `tune` passes to its plans. Its docstring describes each."""

    laser: Literal["coupling", "probe"]
    span: float
    tuning: float | None
    levels: int
    lowest_lo: float | None
    highest_lo: float | None
    highest_signal: float | None
    lo_level: float | None
    path_gain: float | None
    angle: float | None
    start: float
    stop: float
    md: Mapping[str, Any] | None


def tune(
    bench: Bench,
    step: str | None = None,
    *,
    data: str | Path = "runs",
    calibration: str = "auto",
    note: str = "",
    tags: Sequence[str] = (),
    callbacks: Iterable[Callback] = (),
    **options: Unpack[TuneOptions],
) -> TuneUp:
    """Run the tune-up experiments and save a calibration, or run one of them alone.

    Each experiment is stored in a run folder of its own. The whole tune-up leaves out the steps that the
    bench cannot do.

    Parameters
    ----------
    bench : Bench
        An open bench, from `labctl.open_bench`.
    step : {"eit", "autler_townes", "signal_path", "lo", "sensitivity"}, optional
        The one step to run. This saves no calibration.
    data : str or Path
        The folder that holds the run folders.
    calibration : str
        For one step alone, the saved calibration that gives the RF fields: "auto" for the newest that fits
        this bench, "none", or the run that holds one.
    note : str
        Free text that is stored with the run.
    tags : sequence of str
        Words to find the run by.
    callbacks : iterable of callable
        Bluesky callbacks, each called with ``(name, document)``.
    **options
        The keywords below. Each goes to the steps that take it, and is refused if none does.

    Other Parameters
    ----------------
    laser : {"coupling", "probe"}, default "coupling"
        The laser that "eit" and "autler_townes" scan.
    span : float, default 0.2
        How far its piezo may move to each side of its present voltage, in V.
    tuning : float, optional
        That laser's tuning coefficient, in Hz/V. By default it is measured.
    levels : int, default 4
        The most LO levels at which "autler_townes" records the doublet.
    lowest_lo : float, optional
        Lowest level that "lo" tries, in dBm. The default makes the LO's field ten times the signal's.
    highest_lo, highest_signal : float, optional
        Highest level of each generator, in dBm. The default is the most that it and its `max_power` allow.
    lo_level : float, optional
        LO level for "sensitivity", in dBm. The default is the best level that the whole tune-up found, or
        else the bench file's.
    path_gain : float, optional
        For "lo": the signal's field over the LO's at equal generator levels, in dB. The default is the
        result of "signal_path", or else the bench file's.
    angle : float, optional
        Angle of the LO horn, in degrees. By default "lo" and "sensitivity" use the beam's measured peak,
        and the other steps the bench file's `signal.angle`.
    start, stop : float, default -60 and 60
        The range in which the beam's peak is sought, in degrees.
    md : dict, optional
        Your own metadata for the run's start document.

    Returns
    -------
    TuneUp
        `results`, `runs` and `figures` by step; `left_out`, the reason for each step without a result; and
        `calibration`, the path of the saved file or None.

    Examples
    --------
    >>> with labctl.open_bench("lab", sim=True, seed=1) as bench:
    ...     tuned = labctl.tune(bench, "sensitivity", angle=0)
    >>> list(tuned.results)
    ['sensitivity']
    """
    steps = CHAIN if step is None else (step.replace("-", "_"),)
    md, callbacks = {**(options.pop("md", None) or {}), **as_metadata(note, tags)}, list(callbacks)
    _check(bench, steps, options)
    if step is None and calibration != "auto":
        raise InputError("--calibration applies to one step alone. Name the step, or leave it out.")
    cited = calibrations.cite(bench, data, calibration) if step and steps[0] in CHAIN[1:] else {}
    with bench.interlock.in_use():  # so that `labctl off` between two steps ends it too
        outcome = _run_steps(bench, steps, options, md, cited, data, callbacks)
    require_result(outcome, steps[0] if step else None)
    return outcome


def _run_steps(
    bench: Bench,
    steps: Sequence[str],
    options: Mapping[str, Any],
    md: Mapping[str, Any],
    cited: Mapping[str, Any],
    data: str | Path,
    callbacks: Sequence[Callback],
) -> TuneUp:
    outcome, chained = TuneUp(), len(steps) > 1
    for name in steps:
        arguments = {**_from_earlier(name, cited.get("calibration"), chained=chained), **options}
        try:
            steps_plan = _plan(bench, name, arguments, StartRecord(waveforms=False, **cited).into(md))
            add_run(outcome, execute(bench, steps_plan, RunWriter(data), callbacks=callbacks))
        except InputError as error:
            # A limit that stops a later step must not cost the results so far.
            if not (isinstance(error, NoResult) or outcome.results):
                raise
            outcome.left_out |= dict.fromkeys(steps_of(PLAN_NAMES[name]), str(error))
        if chained and outcome.results:
            cited = {"calibration": compose_calibration(outcome)}
            # After each step, so that a fault or Ctrl-C in a later one does not cost it.
            before, last = outcome.calibration, outcome.runs[next(reversed(outcome.results))]
            outcome.calibration = calibrations.save(cited["calibration"], last.folder)
            if before and before != outcome.calibration:
                before.unlink()
    return outcome


def _plan(bench: Bench, step: str, options: Mapping[str, Any], md: dict[str, Any]) -> Any:
    plan = PLANS[step]
    known = inspect.signature(plan).parameters
    return plan(bench, md=md, **{name: value for name, value in options.items() if name in known})


def _check(bench: Bench, steps: Sequence[str], options: Mapping[str, Any]) -> None:
    """Refuse bad options before any step runs, by advancing each plan to its first message."""
    if steps[0] not in PLAN_NAMES:
        raise InputError(f"step: there is no {steps[0]!r}. {suggest(steps[0], PLAN_NAMES)}")
    known = {name for step in steps for name in inspect.signature(PLANS[step]).parameters}
    for name in options.keys() - known:
        what = "tune" if len(steps) > 1 else f"tune {steps[0].replace('_', '-')}"
        raise InputError(f"--{name.replace('_', '-')} does not apply to `labctl {what}`. Leave it out.")
    for step in steps:
        with contextlib.suppress(NoResult), contextlib.closing(iter(_plan(bench, step, options, {}))) as plan:
            next(plan)


def _from_earlier(step: str, calibration: dict[str, Any] | None, *, chained: bool) -> dict[str, Any]:
    results = calibration["results"] if calibration else {}
    if step == "lo" and "signal_path" in results:
        return {"path_gain": results["signal_path"]["against_lo_db"]["value"]}
    if step == "sensitivity" and chained and "lo" in results:
        return {"lo_level": results["lo"]["level_dbm"]["value"], "angle": results["lo"]["lo_angle_deg"]}
    return {}

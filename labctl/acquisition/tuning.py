"""Tuning up as one call: each experiment into a run folder, its analysis and figure, and the calibration."""

import contextlib
import inspect
import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from labctl.analysis.errors import InputError, suggest
from labctl.analysis.estimate import Estimate
from labctl.analysis.tuning.autler_townes import analyse_autler_townes
from labctl.analysis.tuning.eit import analyse_eit
from labctl.analysis.tuning.linearity import analyse_sensitivity
from labctl.analysis.tuning.lo_level import analyse_lo_level
from labctl.analysis.tuning.substitution import analyse_signal_path
from labctl.analysis.tuning.tune_readings import NoResult, Readings, as_readings, root_milliwatts
from labctl.results import calibration as calibrations
from labctl.runs.catalog import load_run
from labctl.runs.notes import as_metadata
from labctl.runs.run import Run
from labctl.runs.writer import RunWriter

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from labctl.acquisition.engine import Callback
    from labctl.bench import Bench

PLAN_NAMES = {
    "eit": "eit_spectrum",
    "autler_townes": "autler_townes",
    "signal_path": "signal_path",
    "lo": "lo_optimisation",
    "sensitivity": "sensitivity",
}
CHAIN = ("autler_townes", "signal_path", "lo", "sensitivity")  # the first holds an EIT spectrum too

log = logging.getLogger("labctl")


@dataclass(repr=False)
class TuneUp:
    """By step: its result, run and figure, or else why it was left out."""

    results: dict[str, Any] = field(default_factory=dict)
    runs: dict[str, Run] = field(default_factory=dict)
    figures: dict[str, Path] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    calibration: Path | None = None

    def __repr__(self) -> str:
        rows = [*self.rows(), *((f"Left out: {step}", why) for step, why in self.left_out.items())]
        return "\n".join(f"{name:<20} {text}" for name, text in rows)

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(warning for result in self.results.values() for warning in result.warnings))

    @property
    def bench_seconds(self) -> float:
        return sum({run.id: run.bench_seconds for run in self.runs.values()}.values())

    def rows(self) -> list[tuple[str, str]]:
        return [row for result in self.results.values() for row in result.rows()]

    def bench_lines(self) -> str:
        """What the results say that the bench file should hold, as TOML."""
        if not self.results:
            return ""
        config, tables = next(iter(self.runs.values())).bench, []
        for role, step in (("lo", "autler_townes"), ("signal", "signal_path")):
            horn = getattr(config, role)
            level = self.results["lo"].level.value if role == "lo" and "lo" in self.results else horn.power
            measured = self.results[step].field.value if step in self.results else None
            if measured or level != horn.power:
                per_root = measured or horn.field / root_milliwatts(horn.power)
                remark = "" if measured else "  # the old value at the new level, not a measured one"
                value = 1e3 * per_root * root_milliwatts(level)
                tables.append(f'[{role}]\npower = "{level:g} dBm"\nfield = "{value:.4g} mV/m"{remark}')
        eit = self.results.get("eit")
        if eit and eit.lock_offset.value is not None and abs(eit.lock_offset.value) > 0.02 * eit.width.value:
            detuning = (
                f'detuning = "{eit.lock_offset.value / 1e6:.3g} MHz"  # while the lock stays where it is'
            )
            tables.append(f"[{eit.laser}]\n{detuning}")
        return "\n\n".join(tables)

    def to_dict(self) -> dict[str, Any]:
        return {
            **{step: self.results[step].to_dict() if step in self.results else None for step in PLAN_NAMES},
            "left_out": self.left_out,
            "warnings": self.warnings,
            "simulated": any(run.simulated for run in self.runs.values()),
            "bench_seconds": self.bench_seconds,
            "runs": {step: str(run.folder) for step, run in self.runs.items()},
            "figures": {step: str(path) for step, path in self.figures.items()},
            "calibration": self.calibration and str(self.calibration),
            "bench_lines": self.bench_lines(),
        }


def tune(
    bench: "Bench",
    step: str | None = None,
    *,
    data: str | Path = "runs",
    calibration: str = "auto",
    note: str = "",
    tags: Sequence[str] = (),
    callbacks: Iterable["Callback"] = (),
    **options: Any,
) -> TuneUp:
    """Run all steps that the bench can do and save a calibration, or run one `step`, under `data`.

    The steps are "eit", "autler_townes", "signal_path", "lo" and "sensitivity". `options` are the keywords of
    their plans. A step alone takes the fields from a saved `calibration`: "auto", "none" or its run.
    """
    from labctl.acquisition.engine import execute

    steps = CHAIN if step is None else (step.replace("-", "_"),)
    md, callbacks = {**options.pop("md", {}), **as_metadata(note, tags)}, list(callbacks)
    _check(bench, steps, options)
    if step is None and calibration != "auto":
        raise InputError("--calibration applies to one step alone. Name the step, or leave it out.")
    cited = calibrations.cite(bench, data, calibration) if step and steps[0] in CHAIN[1:] else {}
    outcome = TuneUp()
    for name in steps:
        arguments = _from_earlier(name, cited.get("calibration"), chained=step is None) | options
        try:
            steps_plan = _plan(bench, name, arguments, md | cited)
            _add(outcome, execute(bench, steps_plan, RunWriter(data), callbacks=callbacks))
        except InputError as error:
            # A limit that stops a later step must not cost the results so far.
            if not (isinstance(error, NoResult) or outcome.results):
                raise
            outcome.left_out |= dict.fromkeys(_steps_of(PLAN_NAMES[name]), str(error))
        if step is None and outcome.results:
            cited = {"calibration": _compose(outcome)}
            # After each step, so that a fault or Ctrl-C in a later one does not cost it.
            before, last = outcome.calibration, outcome.runs[next(reversed(outcome.results))]
            outcome.calibration = calibrations.save(cited["calibration"], last.folder)
            if before and before != outcome.calibration:
                before.unlink()
    _require_result(outcome, steps[0] if step else None)
    return outcome


def analyse_tuning(run: str | Path | Run = "last", data: str | Path = "runs") -> TuneUp:
    """Analyse a stored tune-up run afresh, and draw its figure into its folder."""
    run, outcome = load_run(run, data), TuneUp()
    if run.plan not in PLAN_NAMES.values():
        raise InputError(f"{run.folder} is a run of {run.plan}. Name one that `labctl tune` made.")
    _add(outcome, run)
    _require_result(outcome, None)
    return outcome


def _plans() -> dict[str, Any]:
    """Imported late, so that analysing a stored run needs no bluesky."""
    from labctl import plans

    return {step: getattr(plans, name) for step, name in PLAN_NAMES.items()}


def _plan(bench: "Bench", step: str, options: dict[str, Any], md: dict[str, Any]) -> Any:
    plan = _plans()[step]
    known = inspect.signature(plan).parameters
    return plan(bench, md=md, **{name: value for name, value in options.items() if name in known})


def _check(bench: "Bench", steps: Sequence[str], options: dict[str, Any]) -> None:
    """Refuse bad options before the first step, which a plan does on the way to its first message."""
    if steps[0] not in PLAN_NAMES:
        raise InputError(f"step: there is no {steps[0]!r}. {suggest(steps[0], PLAN_NAMES)}")
    known = {name for step in steps for name in inspect.signature(_plans()[step]).parameters}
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


def _steps_of(plan_name: str) -> list[str]:
    return ["eit"] * (plan_name == "autler_townes") + [
        s for s, name in PLAN_NAMES.items() if name == plan_name
    ]


def _add(outcome: TuneUp, run: Run) -> None:
    """A run without a result gets a figure too, which is what shows why."""
    from labctl.analysis.figures import tune_up_steps as figures
    from labctl.analysis.figures.canvas import save_figure

    readings = as_readings((event["data"] for event in run.events()), run.metadata["fields"])
    if not (whole := run.status == "complete"):
        log.warning(f"The run is {run.status}, so what follows rests on only a part of its readings.")
    for step in _steps_of(run.plan):
        outcome.runs[step] = run
        figure: Figure | None
        try:
            outcome.results[step] = _analyse(step, run, readings)
            figure = figures.DRAW[step](outcome.results[step], simulated=run.simulated)
        except NoResult as reason:
            outcome.left_out[step] = str(reason) if whole else f"The run is {run.status}. Run it again."
            figure = figures.draw_readings(step, readings, simulated=run.simulated)
        if figure:
            outcome.figures[step] = run.folder / f"{step}.png"
            try:
                save_figure(figure, outcome.figures[step])
            except InputError as error:  # a read-only folder must not cost the result
                log.warning(str(error))
                del outcome.figures[step]


def _analyse(step: str, run: Run, readings: Readings) -> Any:
    arguments, calibration, config = run.metadata["plan_args"], run.metadata.get("calibration"), run.bench
    if step in ("eit", "autler_townes"):
        analyse = analyse_eit if step == "eit" else analyse_autler_townes
        return analyse(readings, config.atoms.atoms(), arguments["laser"], arguments["tuning"])
    if step == "signal_path":
        return analyse_signal_path(readings, calibrations.path_field(calibration, "lo"))
    if step == "lo":
        return analyse_lo_level(readings, run.metadata["averages"])
    per_root = calibrations.path_field(calibration, "signal")
    if per_root.value is None:
        per_root = Estimate(config.signal.field / root_milliwatts(config.signal.power))
    return analyse_sensitivity(readings, run.metadata["averages"], run.metadata["window"], per_root)


def _compose(outcome: TuneUp) -> dict[str, Any]:
    runs = {step: outcome.runs[step] for step in outcome.results}
    results = {
        step: result.to_dict() | {"warnings": result.warnings} for step, result in outcome.results.items()
    }
    last = next(reversed(runs.values()))
    ids = {step: run.id for step, run in runs.items()}
    return calibrations.compose(last.metadata, results, ids) | {"dc": _dc_levels(runs.get("lo"))}


def _dc_levels(run: Run | None) -> dict[str, list[float]]:
    """The detector's DC level against the LO's, by which a later run can tell that the gain is another."""
    if run is None:
        return {"lo_level_dbm": [], "dc_v": []}
    readings = as_readings((event["data"] for event in run.events()), run.metadata["fields"])
    readings = readings[np.isfinite(readings["lo_level_dbm"]) & (readings["dc"] > 0) & ~readings["clipped"]]
    levels = np.unique(readings["lo_level_dbm"]).tolist()
    volts = [float(np.median(readings["dc"][readings["lo_level_dbm"] == level])) for level in levels]
    return {"lo_level_dbm": levels, "dc_v": volts}


def _require_result(outcome: TuneUp, step: str | None) -> None:
    if step in outcome.results or (step is None and outcome.results):
        return
    reasons = outcome.left_out if step is None else {step: outcome.left_out[step]}
    error = NoResult("\n".join(f"{name.replace('_', '-')}: {why}" for name, why in reasons.items()))
    for folder in dict.fromkeys(run.folder for run in outcome.runs.values()):
        error.add_note(f"The readings are kept in {folder}.")
    raise error

"""Analyses the runs of a tune-up: each step's result and figure, and the calibration from them."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from labctl.analysis.errors import InputError
from labctl.analysis.estimate import Estimate
from labctl.analysis.tuning.autler_townes import analyse_autler_townes
from labctl.analysis.tuning.eit import analyse_eit
from labctl.analysis.tuning.field_errors import Sublevels, uneven_field
from labctl.analysis.tuning.linearity import analyse_sensitivity
from labctl.analysis.tuning.lo_level import analyse_lo_level
from labctl.analysis.tuning.substitution import analyse_signal_path
from labctl.analysis.tuning.tune_readings import NoResult, Readings, as_readings, root_milliwatts
from labctl.analysis.tuning.two_maxima import Expected
from labctl.benchfile.config import BenchConfig
from labctl.results import calibration as calibrations
from labctl.runs.catalog import load_run
from labctl.runs.run import Run
from labctl.sim.bench import automatic_gains

if TYPE_CHECKING:
    from matplotlib.figure import Figure


PLAN_NAMES = {
    "eit": "eit_spectrum",
    "autler_townes": "autler_townes",
    "signal_path": "signal_path",
    "lo": "lo_optimisation",
    "sensitivity": "sensitivity",
}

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
        found = [warning for result in self.results.values() for warning in result.warnings]
        return list(dict.fromkeys(_gain_warnings(self.runs) + found))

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


def analyse_tuning(run: str | Path | Run = "last", data: str | Path = "runs") -> TuneUp:
    """Analyse a stored tune-up run afresh, and draw its figure into its folder."""
    run, outcome = load_run(run, data), TuneUp()
    if run.plan not in PLAN_NAMES.values():
        raise InputError(f"{run.folder} is a run of {run.plan}. Name one that `labctl tune` made.")
    add_run(outcome, run)
    require_result(outcome, None)
    return outcome


def steps_of(plan_name: str) -> list[str]:
    return ["eit"] * (plan_name == "autler_townes") + [
        s for s, name in PLAN_NAMES.items() if name == plan_name
    ]


def add_run(outcome: TuneUp, run: Run) -> None:
    """A run without a result gets a figure too, which is what shows why."""
    from labctl.analysis.figures import tune_up_steps as figures
    from labctl.analysis.figures.canvas import save_figure

    readings = _readings(run)
    if not (whole := run.status == "complete"):
        log.warning(f"{_ending(run)} What follows rests on only a part of its readings.")
    for step in steps_of(run.plan):
        outcome.runs[step] = run
        figure: Figure | None
        try:
            outcome.results[step] = _analyse(step, run, readings)
            figure = figures.DRAW[step](outcome.results[step], simulated=run.simulated)
        except NoResult as reason:
            outcome.left_out[step] = str(reason) if whole else f"{_ending(run)} Run it again."
            figure = figures.draw_readings(step, readings, simulated=run.simulated)
        if figure:
            outcome.figures[step] = run.folder / f"{step}.png"
            try:
                save_figure(figure, outcome.figures[step])
            except InputError as error:  # a read-only folder must not cost the result
                log.warning(str(error))
                del outcome.figures[step]


def _readings(run: Run) -> Readings:
    if not run.record.fields:
        raise InputError(
            f"{run.folder} was not taken with a plan of labctl. Name one that `labctl tune` made."
        )
    return as_readings((event["data"] for event in run.events()), run.record.fields)


def _ending(run: Run) -> str:
    if run.status != "failed":
        return f"The run is {run.status}."
    reason = str((run.parts[-1].stop or {}).get("reason") or "").strip().rstrip(".")
    return f"The run failed: {reason}." if reason else "The run failed."


def _analyse(step: str, run: Run, readings: Readings) -> Any:
    record, config = run.record, run.bench
    arguments, calibration = record.plan_args or {}, record.calibration
    if step in ("eit", "autler_townes"):
        spectra = (readings, config.receiver().atoms, arguments["laser"], arguments["tuning"])
        if step == "eit":
            return analyse_eit(*spectra)
        sublevels = Sublevels.of(config.atoms.states)
        return analyse_autler_townes(*spectra, uneven=_uneven_field(config, readings), sublevels=sublevels)
    if step == "signal_path":
        return analyse_signal_path(readings, calibrations.path_field(calibration, "lo"))
    if record.averages is None or record.window is None:
        raise NoResult("The run does not record the digitizer's window and averages. Run it again.")
    if step == "lo":
        return analyse_lo_level(readings, record.averages, _expected_maxima(run))
    return analyse_sensitivity(readings, record.averages, record.window, _path_field(run, "signal"))


def _path_field(run: Run, role: str) -> Estimate:
    """In V/m per sqrt(mW): the cited calibration's, or else the bench file's, which has no sigma."""
    measured, horn = calibrations.path_field(run.record.calibration, role), getattr(run.bench, role)
    return Estimate(horn.field / root_milliwatts(horn.power)) if measured.value is None else measured


def _expected_maxima(run: Run) -> Expected | None:
    receiver, field = run.bench.receiver(), _path_field(run, "lo").value
    eit = (run.record.calibration or {}).get("results", {}).get("eit", {})
    if (offset := eit.get("lock_offset_hz", {}).get("value")) is not None:
        beam = replace(getattr(receiver, eit["laser"]), detuning=math.tau * offset)
        receiver = replace(receiver, **{eit["laser"]: beam})
    return Expected.of(receiver, field, calibrated=run.bench.atoms.calibrated) if field else None


def _uneven_field(config: BenchConfig, readings: Readings) -> float:
    glass, angle = config.glass, math.radians(readings["lo_angle"][0]) if len(readings) else 0.0
    tube = (glass.diameter, glass.wall) if glass.diameter and glass.wall else None
    return uneven_field(config.receiver(), angle, tube, config.room.stray_paths)


def _gain_warnings(runs: Mapping[str, Run]) -> list[str]:
    """A simulated detector with an automatic gain does what only a hand on its knob does on a bench."""
    steps = [step for step in ("eit", "autler_townes", "signal_path") if step in runs]
    if not steps or not (run := runs[steps[0]]).simulated or run.bench.truth().detector.gain != "auto":
        return []
    usual, lowered = automatic_gains(run.bench.truth().receiver())
    if lowered == usual:
        return []
    return [
        f"The dry run turned the detector's gain down from {usual:.3g} to {lowered:.3g} V/A for "
        f"{', '.join(steps).replace('_', '-')}, as the light with RF off would overload it. A real detector "
        "clips there until you turn it down. Set detector.gain to rehearse with one fixed gain."
    ]


def compose_calibration(outcome: TuneUp) -> dict[str, Any]:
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
    readings = _readings(run)
    readings = readings[np.isfinite(readings["lo_level_dbm"]) & (readings["dc"] > 0) & ~readings["clipped"]]
    levels = np.unique(readings["lo_level_dbm"]).tolist()
    volts = [float(np.median(readings["dc"][readings["lo_level_dbm"] == level])) for level in levels]
    return {"lo_level_dbm": levels, "dc_v": volts}


def require_result(outcome: TuneUp, step: str | None) -> None:
    if step in outcome.results or (step is None and outcome.results):
        return
    reasons = outcome.left_out if step is None else {step: outcome.left_out[step]}
    error = NoResult("\n".join(f"{name.replace('_', '-')}: {why}" for name, why in reasons.items()))
    for folder in dict.fromkeys(run.folder for run in outcome.runs.values()):
        error.add_note(f"The readings are kept in {folder}.")
    raise error

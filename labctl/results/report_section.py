"""Collects the results, figures, settings and faults of one run for the report."""

import contextlib
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from labctl.analysis.errors import InputError
from labctl.analysis.figures.canvas import as_png
from labctl.analysis.fitting import FitResult
from labctl.analysis.theory.response.aperture import background
from labctl.analysis.theory.wording import with_prefix
from labctl.results import sweep_summary
from labctl.results.source_fit import fit
from labctl.results.tune_results import analyse_tuning
from labctl.runs import Run, sweep_data

Rows = list[tuple[str, ...]]


@dataclass
class Section:
    run: Run
    settings: Rows
    faults: list[str]
    provenance: Rows
    fit: FitResult | None = None
    no_fit: str = ""  # why there is none
    figures: dict[str, bytes] = field(default_factory=dict)
    results: Rows = field(default_factory=list)
    noise: Rows = field(default_factory=list)

    def result(self, label: str) -> str:
        return next((row[1] for row in self.results if row[0] == label), "")


def describe(run: Run) -> Section:
    run = run.snapshot()
    section = Section(run, _settings(run), _faults(run), _provenance(run))
    if not run.is_sweep:
        with contextlib.suppress(InputError):  # it is no tune-up, or one without a result
            section.results = list(analyse_tuning(run).rows())
        section.figures = {path.name: path.read_bytes() for path in sorted(run.folder.glob("*.png"))}
        return section
    try:
        section.fit = fit(run)
    except InputError as error:
        section.no_fit = str(error)
    else:
        section.results = sweep_summary.rows(run, section.fit)
        section.figures = {name: as_png(fig) for name, fig in sweep_summary.figures(run, section.fit).items()}
    section.noise = _noise_budget(run) if run.points else []
    return section


def _noise_budget(run: Run) -> Rows:
    """One-sided densities at the beat frequency: source, current, voltage, and share of the total."""
    expected, gain = background(run.bench.receiver()), sweep_data.detector_gain(run)
    model = f"predicted for {run.bench.atoms.model} atoms"
    currents = {
        f"Blackbody, {model}": 2 * expected.blackbody_density,
        f"Shot, {model}": 2 * expected.shot_density,
    }
    volts = {name: density * gain**2 for name, density in currents.items()} if gain else {}
    total = None
    if run.events("noise_floor") and "sigma_v" in (floor := sweep_data.readings(run, "noise_floor")):
        total = (
            float(np.mean(floor["sigma_v"] ** 2 * floor["averages"])) * run.bench.instruments.digitizer.window
        )
        volts["Measured with the signal off"] = total
        currents |= {"Measured with the signal off": total / gain**2} if gain else {}
    return [
        (
            name,
            f"{1e12 * math.sqrt(currents[name]):.3g} pA/\N{SQUARE ROOT}Hz" if name in currents else "",
            with_prefix(math.sqrt(volts[name]), "V/\N{SQUARE ROOT}Hz") if name in volts else "",
            f"{100 * volts[name] / total:.0f} %" if total and name in volts else "",
        )
        for name in currents | volts
    ]


def _settings(run: Run) -> Rows:
    settings = run.settings
    return [
        (
            role,
            str(identity),
            ", ".join(
                f"{name.replace('_', ' ')} {_text(value, unit)}"
                for name, (value, unit) in settings.get(role, {}).items()
                if name != "identity"
            ),
        )
        for role, identity in (run.record.instruments or {}).items()
    ]


def _text(value: Any, unit: str) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    return (
        f"{value:.10g} {unit}".rstrip()
        if isinstance(value, float)
        else "unknown"
        if value is None
        else str(value)
    )


def _faults(run: Run) -> list[str]:
    endings = []
    for part in run.parts:
        stop, points = part.stop or {}, len(part.events.get("primary", ()))
        how = part.ending or (run.status if part is run.parts[-1] else "killed")
        if how != "complete":
            reason = f" {stop['reason']}" if how == "failed" and stop.get("reason") else ""
            resumed = ", then resumed" * (part is not run.parts[-1])
            endings.append(f"{how.capitalize()} after {points} points{resumed}.{reason}")
    return [*endings, *run.warnings]


def _provenance(run: Run) -> Rows:
    record = run.record
    origin, arguments = record.bench_origin or {}, (record.fields and record.plan_args) or {}
    rows = [
        ("Id", run.id),
        ("Folder", run.folder.name),
        ("Started", f"{run.started:%Y-%m-%d %H:%M:%S %z}"),
        ("Plan", f"{run.plan}({', '.join(f'{name}={value}' for name, value in arguments.items())})"),
        ("Points", f"{run.points}, in {run.bench_seconds:.0f} s of bench time"),
        ("Resumed", f"{len(run.parts) - 1} times" if len(run.parts) > 1 else ""),
        ("Calibration", "{id}, of {taken}".format(**record.calibration) if record.calibration else ""),
        ("Seed", "" if origin.get("seed") is None else str(origin["seed"])),
        ("Software", ", ".join(f"{name} {version}" for name, version in run.software.items())),
    ]
    return [row for row in rows if row[1]]

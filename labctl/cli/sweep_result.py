"""Fits a finished sweep, saves its figures, and prints the result as a table or JSON."""

import math
from typing import Any

import click
import numpy as np

from labctl.analysis.errors import InputError
from labctl.analysis.figures.canvas import save_figure
from labctl.cli.output import print_json, print_table, warn
from labctl.results import sweep_summary
from labctl.results.source_fit import fit
from labctl.runs import Run, sweep_data


def show_sweep(run: Run, *, as_json: bool, rail_travel: float | None = None) -> None:
    """The run is stored by now, so a fit or a figure that cannot be made is only a warning.

    A dry run gives its `rail_travel`, in degrees, and is then reported with what the real one would need.
    """
    result, paths = None, []
    try:
        result = fit(run)
        for name, figure in sweep_summary.figures(run, result).items():
            save_figure(figure, run.folder / name)
            paths.append(str(run.folder / name))
    except InputError as error:
        warn(str(error))
    for warning in [*sweep_data.gain_warnings(run), *(result.warnings if result else ())]:
        warn(warning)
    for note in result.assumptions if result and result.verdict == "inconsistent" else ():
        if note not in run.warnings:
            click.echo(f"Note: {note}", err=True)
    model = run.bench.atoms.model
    needs = None if rail_travel is None else _needs(run, rail_travel)
    if as_json:
        backlash = result and sweep_summary.backlash(run, result)
        beams = sweep_summary.beam_directions(run, result) if result else []
        print_json(
            {
                "run": str(run.folder),
                "id": run.id,
                "simulated": run.simulated,
                "atoms_model": model,
                "mode": run.record.mode,
                "points": run.points,
                "bench_seconds": run.bench_seconds,
                "dry_run": needs,
                "warnings": [*run.warnings, *(result.warnings if result else ())],
                "figure": next(iter(paths), None),
                "fit": result and result.to_dict(),
                "calibration": (run.record.calibration or {}).get("id"),
                "fields": {
                    name: field.to_dict() for name, field in sweep_summary.fields(run, result).items()
                },
                "backlash_deg": backlash and backlash.to_dict(),
                "gain_drift": sweep_summary.drift(run),
                "beams": [{"signal_horn_deg": horn, "beam_deg": beam.to_dict()} for horn, beam in beams],
            }
        )
        return
    rows: list[tuple[str, ...]] = sweep_summary.rows(run, result) if result else []
    rows.append(("Sweep", f"{run.points} points in {run.bench_seconds:.0f} s of bench time, {run.kind}"))
    if needs:
        snr = "" if needs["peak_snr_db"] is None else f", peak SNR {needs['peak_snr_db']:.1f} dB"
        travel, size = needs["rail_travel_deg"], needs["disk_bytes"] / 1e6
        rows.append(("Dry run", f"no limit broken, {travel:.0f} deg of travel, {size:.2g} MB on disk{snr}"))
    print_table([*rows, ("Run", str(run.folder)), *(("Figure", path) for path in paths)])


def _needs(run: Run, rail_travel: float) -> dict[str, Any]:
    table, snr = sweep_data.readings(run) if run.points else {}, None
    if "sigma_v" in table:  # the largest of the points' own SNRs would favour a low estimate of the noise
        variance = float(np.mean(table["sigma_v"] ** 2 * table["averages"]))
        snr = 10 * math.log10(float(table["amplitude_v"].max()) ** 2 / variance)
    return {
        "rail_travel_deg": rail_travel,
        "disk_bytes": sum(path.stat().st_size for path in run.folder.iterdir()),
        "peak_snr_db": snr,
    }

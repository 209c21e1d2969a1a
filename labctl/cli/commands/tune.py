import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from labctl.analysis.errors import InputError
from labctl.cli import options
from labctl.cli.output import print_json, print_table, warn

if TYPE_CHECKING:
    from labctl.acquisition.engine import Callback
    from labctl.results.tune_results import TuneUp

STEPS = ("eit", "autler-townes", "signal-path", "lo", "sensitivity")
LEVEL = options.Measure("dBm", bare=True)


@click.command("tune")
@click.argument("step", type=click.Choice(STEPS), required=False, metavar="[STEP]")
@options.sim_option
@click.option(
    "--laser", type=click.Choice(["coupling", "probe"]), help="The one to scan.  [default: coupling]"
)
@click.option("--span", type=options.Measure("V"), help="How far its piezo may go each way.  [default: 0.2V]")
@click.option("--tuning", type=options.Measure("Hz/V"), help="Its light's tuning, if known, as in 500MHz/V.")
@click.option("--levels", type=int, help="Number of Autler-Townes splittings.  [default: 4]")
@click.option("--lowest-lo", type=LEVEL, help="Lowest LO level to try for SNR.  [default: 10 x the signal]")
@click.option("--highest-lo", type=LEVEL, help="Highest LO level of any step.  [default: its max_power]")
@click.option("--highest-signal", type=LEVEL, help="Highest signal level.  [default: its max_power]")
@click.option("--lo-level", type=LEVEL, help="For the sensitivity.  [default: the best; alone, lo.power]")
@click.option("--angle", type=options.ANGLE, help="Put the LO's horn here, and do not look for the beam.")
@click.option("--start", type=options.ANGLE, help="Look for the beam from here.  [default: -60]")
@click.option("--stop", type=options.ANGLE, help="Look for the beam up to here.  [default: 60]")
@click.option("--calibration", metavar="auto|none|RUN", help="Where one step alone takes the fields from.")
@click.option("--from", "stored", metavar="RUN", help="Measure nothing: analyse this run again.")
@click.option("--note", help="Text to keep with the runs.")
@options.tag_option
@options.seed_option
@options.fault_option
@options.bench_option
@options.set_option
@options.data_option
@options.wire_log_option
@options.json_option
def command(
    step: str | None,
    stored: str | None,
    sim: bool,
    seed: int | None,
    faults: tuple[str, ...],
    bench: str | None,
    overrides: tuple[str, ...],
    wire_log: Path | None,
    data: Path,
    as_json: bool,
    **given: Any,
) -> None:
    """Find the EIT line, calibrate the fields and choose the LO level.

    Without a STEP, do all that the bench can, and save a calibration that later sweeps cite. This opens the
    scanned laser's lock for a while, and takes both generators up to their max_power.

    \b
    Steps:
      eit            the line's width, and how far from it the laser is locked
      autler-townes  the LO's mean field along the cell, from the line's splitting
      signal-path    the signal's field, against the LO's
      lo             both maxima of the SNR against the LO level, and which to use
      sensitivity    noise floor, sensitivity and compression point

    \b
    Example:
      labctl tune --sim --bench lab --set sim.lo.field=50mV/m
    """
    from labctl.results.tune_results import analyse_tuning

    given = {name: value for name, value in given.items() if value not in (None, ())}
    if stored is not None:
        if given or any((step, sim, faults, bench, overrides, wire_log, seed is not None)):
            raise InputError("--from takes all from the stored run. Give only --data and --json with it.")
        outcome = analyse_tuning(stored, data)
    else:
        from labctl.acquisition.tuning import tune
        from labctl.cli.session import bench_session, displays

        with (
            bench_session(bench, overrides, sim, seed, faults, wire_log) as opened,
            displays("tune", opened) as shown,
        ):
            outcome = tune(opened, step, data=data, callbacks=map(_without_repeats, shown), **given)
    _show(outcome, as_json=as_json)


def _without_repeats(callback: "Callback") -> "Callback":
    """A detector that clips does so in every step, and is worth one warning."""
    seen = set()

    def call(name: str, document: dict[str, Any]) -> None:
        incident = document.get("data", {}).get("incident")
        if not (incident and incident in seen):
            callback(name, document)
        seen.add(incident)

    return call


def _show(outcome: "TuneUp", *, as_json: bool) -> None:
    for why in dict.fromkeys(outcome.left_out.values()):
        steps = [step.replace("_", "-") for step, reason in outcome.left_out.items() if reason == why]
        warn(f"Left out {', '.join(steps)}. {why}")
    for warning in outcome.warnings:
        warn(warning)
    if as_json:
        print_json(outcome.to_dict())
        return
    run = next(iter(outcome.runs.values()))
    rows = [*outcome.rows(), ("Tune-up", f"{outcome.bench_seconds:.0f} s of bench time, {run.kind}")]
    if outcome.left_out:
        rows.append(("Left out", ", ".join(outcome.left_out).replace("_", "-")))
    rows += [("Figure", str(path)) for path in outcome.figures.values()]
    print_table([*rows, ("Calibration", str(outcome.calibration))] if outcome.calibration else rows)
    if "lo" in outcome.results and (advice := outcome.results["lo"].advice):
        click.echo(f"\n{textwrap.fill(advice, 100)}")
    if lines := outcome.bench_lines():
        doubt = ", if this were not simulated" * run.simulated
        click.echo(f"\nChange these keys in the bench file{doubt}:\n\n{lines}")

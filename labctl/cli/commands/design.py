import math
import textwrap
from typing import Any

import click

from labctl.cli.commands.predict import window_option
from labctl.cli.options import ANGLE, FREQUENCY, Measure, bench_option, json_option, set_option
from labctl.cli.output import print_json, print_table, warn

LENGTH = Measure("m")


@click.command()
@bench_option
@set_option
@click.option("--band", type=FREQUENCY, nargs=2, metavar="LOW HIGH", help="[default: lo.frequency alone]")
@click.option("--beamwidth", type=ANGLE, metavar="ANGLE", help="Widest half-power beam, at lo.angle.")
@click.option("--overall-length", type=LENGTH, metavar="LENGTH", help="Longest aperture, gaps included.")
@click.option("--least-gap", type=LENGTH, metavar="LENGTH", help="[default: a quarter wavelength]")
@window_option
@click.option("--spread-length", type=LENGTH, default=0.0, metavar="LENGTH", help="Of the segments' lengths.")
@click.option("--spread-position", type=LENGTH, default=0.0, metavar="LENGTH", help="Of their positions.")
@click.option(
    "--spread-density",
    type=click.FloatRange(0, 1),
    default=0.0,
    metavar="FRACTION",
    help="Of their densities.",
)
@click.option(
    "--spread-temperature",
    type=click.FloatRange(0, 50),
    default=0.0,
    metavar="KELVIN",
    help="Of their temperatures.",
)
@click.option(
    "--trials", type=click.IntRange(1, 100_000), default=200, show_default=True, help="Cells to draw."
)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Of the draws.")
@json_option
def command(
    bench: str | None,
    overrides: tuple[str, ...],
    band: tuple[float, float] | None,
    beamwidth: float | None,
    overall_length: float | None,
    least_gap: float | None,
    window: float,
    trials: int,
    seed: int,
    as_json: bool,
    **spreads: float,
) -> None:
    """Find the best length, segments, gap and LO level.

    A spread, which is a standard deviation between the bench's segments, adds a tolerance study.

    \b
    Example:
      labctl design --beamwidth 5deg --overall-length 60cm
      labctl design --set cell.segments=8 --spread-temperature 1 --spread-position 1mm
    """
    from labctl.analysis.theory.planning.tolerance import Spread
    from labctl.benchfile.load import load_bench
    from labctl.results.bench_theory import design, tolerance

    config = load_bench(bench, overrides)
    spread = Spread(**{name.removeprefix("spread_"): value for name, value in spreads.items()})
    study = tolerance(config, spread=spread, trials=trials, seed=seed) if spread != Spread() else None
    result = design(
        config,
        band=band,
        beamwidth_deg=beamwidth,
        overall_length=overall_length,
        least_gap=least_gap,
        window=window,
    ).to_dict()
    result["tolerance"] = study.to_dict() if study else None
    if as_json:
        print_json(result)
    else:
        _print_design(result)
        if study:
            _print_tolerance(result["tolerance"])
    for warning in result["warnings"]:
        warn(warning)


def _show(value: float | None, template: str, scale: float = 1) -> str:
    return template.format(value * scale) if value is not None and math.isfinite(value) else "-"


def _print_design(result: dict[str, Any]) -> None:
    from labctl.analysis.theory.wording import with_prefix

    window = with_prefix(result["window_s"], "s")
    click.echo(f"Atom model: {result['atoms_model']}. The SNR is in {window}, on the beam, for plane waves.")
    click.echo("'At the beat' includes how far the atoms fall behind the beat frequency.\n")
    choices = (
        ("present", "This bench", ""),
        ("length", "Best single cell", _show(result["length"]["closed_form_m"], "{:.2f} cm", 100)),
        ("segments", "Best segments", _show(result["segments"]["closed_form"], "{:.1f} segments")),
        ("lo", "Best LO level", ""),
        ("joint", "All together", ""),
    )
    columns = (
        ("Vapor", "length_m", "{:.2f} cm", 100),
        ("Segments", "segments", "{}", 1),
        ("Gap", "gap_m", "{:.2f} cm", 100),
        ("Overall", "aperture_m", "{:.2f} cm", 100),
        ("LO", "lo_field_v_per_m", "{:.4g} mV/m", 1000),
        ("Beamwidth", "hpbw_deg", "{:.2f} deg", 1),
        ("SNR", "snr_db", "{:.2f} dB", 1),
        ("At the beat", "beat_snr_db", "{:.2f} dB", 1),
    )
    rows = [["", *(heading for heading, *_ in columns), "Closed form"]]
    for choice, label, closed_form in choices:
        values = (_show(result[choice][key], template, scale) for _, key, template, scale in columns)
        rows.append([label, *values, closed_form])
    print_table(rows)
    if result["lo_advice"]:
        click.echo(f"\n{textwrap.fill(result['lo_advice'], 100)}")


def _print_tolerance(study: dict[str, Any]) -> None:
    click.echo(f"\nThis bench's cell, drawn {study['trials']} times with that spread:\n")
    rows = [["", "No spread", "5 %", "Median", "95 %"]]
    for label, key, nominal in (
        ("Change of SNR on the beam", "gain_change_db", 0.0),
        ("Highest sidelobe", "sidelobe_db", study["nominal_sidelobe_db"]),
    ):
        rows.append(
            [label, *(_show(level, "{:.2f} dB") for level in (nominal, *(study[key] or {}).values()))]
        )
    print_table(rows)

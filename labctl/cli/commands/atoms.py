import textwrap
from pathlib import Path
from typing import Any

import click

from labctl.cli import options
from labctl.cli.output import print_json, print_table, warn
from labctl.cli.table_options import dialect_options

FILE = click.Path(dir_okay=False, path_type=Path)
READING = options.Measure("V", bare=True)


@click.command("atoms")
@click.argument("sources", metavar="RUN|FILE...", nargs=-1, required=True)
@click.option("--levels", metavar="LIST", help="Each spectrum's RF level, as in off,-10dBm,0dBm.")
@click.option("--out", type=FILE, help="Write a new bench file with the fitted values.")
@click.option("--axis-scale", metavar="SCALE", help="For a ramp: as in 2MHz/ms or 500MHz/V.")
@click.option(
    "--laser", type=click.Choice(["coupling", "probe"]), help="The scanned one.  [default: coupling]"
)
@click.option("--dark", type=READING, help="The reading with the probe blocked.  [default: near 0]")
@click.option("--full", type=READING, help="The reading with the probe far from the line.  [default: fitted]")
@click.option("--figure", type=FILE, help="[default: atoms.png in the run, or beside the first file]")
@click.option("--axis-column", metavar="C", help="Column of the axis: a name or a 1-based number.")
@click.option("--value-column", "value_columns", metavar="C", multiple=True, help="A column of light.")
@dialect_options
@options.bench_option
@options.set_option
@options.data_option
@options.json_option
def command(sources: tuple[str, ...], figure: Path | None, as_json: bool, **given: Any) -> None:
    """Fit the atoms' rates to spectra, and predict the best LO.

    Takes a tune-up's run, tables of transmission or volts against detuning, or scope exports of a laser
    ramp. It needs the line with RF off, and two or more RF levels that split it. Of the bench it trusts the
    cell's length and temperature, the states and the beams' diameters.

    \b
    Examples:
      labctl atoms last --out calibrated.toml
      labctl atoms off.csv low.csv high.csv --levels off,-10dBm,0dBm --set cell.length=5cm
    """
    from labctl.results.atoms_fit import atoms
    from labctl.results.atoms_sources import is_file_source

    if figure is None and is_file_source(sources[0]):
        first = Path(sources[0])
        figure = first / "atoms.png" if first.is_dir() else first.with_name(f"{first.stem}.atoms.png")
    fit = atoms(sources, figure=figure, **given)
    for note in fit.notes:
        click.echo(note, err=True)
    for warning in fit.warnings:
        warn(warning)
    if as_json:
        print_json(fit.to_dict())
        return
    written = [
        (name, str(path)) for name, path in (("Figure", fit.figure), ("Bench file", fit.bench_file)) if path
    ]
    print_table([*[("Spectra", "simulated")] * fit.simulated, *fit.rows(), *written])
    click.echo(f"\n{textwrap.fill(fit.forecast.advice, 100)}")

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from labctl.analysis.errors import InputError
from labctl.cli import BAD_INPUT, options
from labctl.cli.output import complain, print_json, print_table, warn
from labctl.cli.table_options import table_options

if TYPE_CHECKING:
    from labctl.analysis.fitting import FitResult
    from labctl.runs import Run


def _named_values(ctx: click.Context, param: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    values: dict[str, str] = {}
    for entry in given:
        name, _, value = (part.strip() for part in entry.partition("="))
        if not (name and value):
            raise click.BadParameter(f"{entry!r} is not {param.metavar}.")
        if values.setdefault(name, value) != value:
            raise click.BadParameter(f"{name} is given twice. Give it once.")
    return values


def _named_ranges(
    ctx: click.Context, param: click.Parameter, given: tuple[str, ...]
) -> dict[str, tuple[str, str]]:
    ranges = {}
    for name, text in _named_values(ctx, param, given).items():
        if text.count(":") != 1:
            raise click.BadParameter(f"{text!r} is not LOW:HIGH. Write it like length=10cm:20cm.")
        low, high = text.split(":")
        ranges[name] = low.strip() or "-inf", high.strip() or "inf"
    return ranges


@click.command("fit")
@click.argument("sources", metavar="RUN|FILE...", nargs=-1, required=True)
@click.option(
    "--frequency", type=options.FREQUENCY, help="RF frequency, as in 6.95GHz.  [default: the bench's]"
)
@click.option("--segments", type=int, help="Number of segments.  [default: the bench's, or 1]")
@click.option(
    "--fix",
    "fixed",
    metavar="NAME=VALUE",
    multiple=True,
    callback=_named_values,
    help="Hold a parameter, as in length=16cm.",
)
@click.option(
    "--bound",
    "bounds",
    metavar="NAME=LOW:HIGH",
    multiple=True,
    callback=_named_ranges,
    help="Keep a parameter in a range, as in signal_angle=-20:20.",
)
@click.option("--free", metavar="NAME", multiple=True, help="Also fit this, as in rail_zero or lo_distance.")
@click.option(
    "--zero-sigma",
    "zero_sigma_deg",
    type=options.ANGLE,
    help="Uncertainty of the rail's zero.  [default: the bench's lo.zero_sigma]",
)
@click.option(
    "--tolerance",
    metavar="DB|none",
    default="-20dB",
    show_default=True,
    help="The strongest stray paths that still count as consistent. With none, only noise does.",
)
@click.option("--joint", is_flag=True, help="Fit all sweeps together, with one geometry.")
@click.option("--same-angle", is_flag=True, help="In a joint fit, the sweeps also share their angle.")
@click.option("--swept", type=click.Choice(["lo", "signal"]), help="The horn that moved.  [default: lo]")
@click.option(
    "--figure",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Draw the fit as PNG, PDF or SVG. Several fits are numbered: fit-1.png, fit-2.png.",
)
@table_options
@options.bench_option
@options.set_option
@options.data_option
@options.json_option
def command(
    sources: tuple[str, ...], joint: bool, figure: Path | None, as_json: bool, **keywords: Any
) -> None:
    """Fit patterns, and test the theory against them.

    A RUN is a folder, the start of an id, or `last`. A FILE is a table of readings against angle, or a
    folder of scope traces. No start values are needed.

    \b
    Examples:
      labctl fit last --figure fit.pdf
      labctl fit sweep.csv --frequency 6.95GHz --segments 8
    """
    from labctl.results.source_fit import fit, open_source
    from labctl.runs import Run

    if figure:
        from labctl.analysis.figures.canvas import FORMATS

        if figure.suffix.lower() not in FORMATS:
            raise InputError(f"--figure {figure}: end the name with {', '.join(FORMATS)}.")
    groups = [sources] if joint else [(source,) for source in sources]
    failed = shown = False
    for number, group in enumerate(groups, 1):
        try:
            opened = [open_source(source, keywords["data"]) for source in group]
            result = fit(opened, **keywords)
            _show(result, as_json=as_json, first=not shown, several=len(groups) > 1)
            shown = True
            if figure:
                path = figure.with_stem(f"{figure.stem}-{number}") if len(groups) > 1 else figure
                as_run = len(opened) == 1 and not (keywords["bench"] or keywords["overrides"])
                _draw(result, path, opened[0] if as_run and isinstance(opened[0], Run) else None)
        except InputError as error:
            if len(groups) > 1 and Path(group[0]).name not in str(error):
                error = InputError(f"{group[0]}: {error}")
            complain(error)
            failed = True
    if failed:
        click.get_current_context().exit(BAD_INPUT)


def _show(result: "FitResult", *, as_json: bool, first: bool, several: bool) -> None:
    if as_json:
        print_json(result.to_dict())
    else:
        click.echo("\n" * (not first) + result.source + " (SIMULATED)" * result.simulated)
        print_table([*result.rows(), *result.rival_rows()])
        if result.statement:
            click.echo(f"\n{result.statement}")
    about = f"{result.source}: " * several
    for line in result.assumptions:
        click.echo(f"Note: {about}{line}", err=True)
    for line in result.warnings:
        warn(about + line)


def _draw(result: "FitResult", path: Path, run: "Run | None") -> None:
    from labctl.analysis.figures.canvas import save_figure
    from labctl.analysis.figures.fitted_pattern import draw_fit
    from labctl.results.sweep_summary import figures

    save_figure(figures(run, result)["pattern.png"] if run else draw_fit(result), path)

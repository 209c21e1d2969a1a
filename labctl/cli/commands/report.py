from pathlib import Path

import click

from labctl.cli import options
from labctl.cli.output import print_json


@click.command("report")
@click.argument("runs", metavar="RUN...", nargs=-1, required=True)
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    help="File to write.  [default: report.html in the last RUN's folder]",
)
@options.data_option
@options.json_option
def command(runs: tuple[str, ...], out: Path | None, data: Path, as_json: bool) -> None:
    """Write one HTML page about a run, or to compare several.

    RUN is a folder, the start of an id, or `last`.

    \b
    Example:
      labctl report last --out report.html
    """
    from labctl.results.report_page import report
    from labctl.runs import load_run

    opened = [load_run(run, data) for run in runs]
    out = report(opened, out or opened[-1].folder / "report.html")
    if as_json:
        print_json({"out": str(out)})
    else:
        click.echo(out)

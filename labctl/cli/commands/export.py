from pathlib import Path

import click

from labctl.cli import options
from labctl.cli.output import print_json


@click.command("export")
@click.argument("run")
@click.option("--out", type=click.Path(dir_okay=False, path_type=Path), required=True, help="File to write.")
@options.data_option
@options.json_option
def command(run: str, out: Path, data: Path, as_json: bool) -> None:
    """Write a run as .csv, .nxs (NeXus) or .jsonl.

    RUN is a folder, the start of an id, or `last`.

    \b
    Example:
      labctl export last --out sweep.csv
    """
    from labctl.runs.exports import export

    export(run, out, data=data)
    if as_json:
        print_json({"out": str(out)})
    else:
        click.echo(out)

from pathlib import Path

import click

from labctl.analysis.errors import InputError
from labctl.cli import options
from labctl.cli.output import print_json, print_table, warn


@click.command("runs")
@options.data_option
@options.json_option
def command(data: Path, as_json: bool) -> None:
    """List the stored runs, oldest first.

    \b
    Example:
      labctl runs
    """
    from labctl.runs.catalog import run_folders
    from labctl.runs.run import Run

    rows = [("id", "started", "plan", "points", "status", "")]
    for folder in run_folders(data):
        try:
            run = Run(folder)
            about = {"plan": run.plan, "points": run.points, "status": run.status, "simulated": run.simulated}
        except InputError as error:
            warn(str(error))
            continue
        if as_json:
            print_json({"run": str(folder), "id": run.id, "started": run.started.isoformat(), **about})
        mark = "SIMULATED" * run.simulated
        rows.append(
            (run.id[:8], f"{run.started:%Y-%m-%d %H:%M}", run.plan, str(run.points), run.status, mark)
        )
    if len(rows) == 1:
        click.echo(f"There are no runs in {data}.", err=True)
    elif not as_json:
        print_table(rows)

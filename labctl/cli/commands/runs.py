from pathlib import Path
from typing import Any

import click

from labctl.cli import options
from labctl.cli.output import print_json, print_table

NOTE_LETTERS = 50


@click.command("runs")
@click.option("--tag", "tags", multiple=True, help="Only runs with this tag.")
@click.option("--status", type=click.Choice(["complete", "interrupted", "failed", "killed", "running"]))
@click.option("--plan", metavar="NAME", help="Only runs whose plan has this in its name.")
@click.option("--since", type=click.DateTime(["%Y-%m-%d", "%Y-%m-%d %H:%M"]), metavar="YYYY-MM-DD")
@click.option("--simulated/--measured", default=None, help="Only dry runs, or only real ones.")
@click.option("--text", default="", help="Only runs with this in a note.")
@options.data_option
@options.json_option
def command(data: Path, as_json: bool, **conditions: Any) -> None:
    """List the stored runs, oldest first.

    \b
    Example:
      labctl runs --status complete --tag cell-7
    """
    from labctl.runs import list_runs

    runs = list_runs(data, **conditions)
    rows = [("id", "started", "plan", "points", "status", "kind", "tags", "note")]
    for run in runs:
        summary, status, tags = run.summary(), run.status, run.tags
        notes = [note.text for note in run.notes]
        if as_json:
            print_json(
                {
                    "run": str(run.folder),
                    "started": run.started.isoformat(),
                    "id": run.id,
                    "plan": summary.plan,
                    "points": summary.points,
                    "status": status,
                    "simulated": summary.simulated,
                    "tags": tags,
                    "notes": notes,
                }
            )
            continue
        note = " ".join("".join(notes[-1:]).split())
        rows.append(
            (
                run.id[:8],
                f"{run.started:%Y-%m-%d %H:%M}",
                summary.plan,
                str(summary.points),
                status,
                "SIMULATED" if summary.simulated else "measured",
                ",".join(tags),
                note if len(note) <= NOTE_LETTERS else note[: NOTE_LETTERS - 3] + "...",
            )
        )
    if not runs:
        click.echo(
            f"No run in {data} fits." if any(conditions.values()) else f"There are no runs in {data}.",
            err=True,
        )
    elif not as_json:
        print_table(rows)

from pathlib import Path

import click

from labctl.cli import options
from labctl.cli.output import print_json, print_table


@click.command("note")
@click.argument("run")
@click.argument("text", default="")
@options.tag_option
@click.option("--untag", metavar="TAG", multiple=True, help="Remove a tag.")
@options.data_option
@options.json_option
def command(
    run: str, text: str, tags: tuple[str, ...], untag: tuple[str, ...], data: Path, as_json: bool
) -> None:
    """Add a note or tags to a run, and show all that it has.

    RUN is a folder, the start of an id, or `last`.

    \b
    Example:
      labctl note last "absorber behind the cell" --tag cell-7
    """
    from labctl.runs import load_run

    stored = load_run(run, data)
    if text or tags or untag:
        stored.annotate(text, tags=tags, untag=untag)
    if as_json:
        notes = [{"time": note.time.isoformat(), "text": note.text} for note in stored.notes]
        print_json({"run": str(stored.folder), "tags": stored.tags, "notes": notes})
        return
    rows = [(f"{note.time:%Y-%m-%d %H:%M}", line) for note in stored.notes for line in note.text.splitlines()]
    print_table([("run", str(stored.folder)), ("tags", ", ".join(stored.tags)), *rows])

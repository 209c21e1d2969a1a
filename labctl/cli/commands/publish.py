from pathlib import Path

import click

from labctl.cli import options
from labctl.cli.output import print_json, print_table


@click.command("publish")
@click.argument("run")
@click.option("--url", envvar="TILED_URL", show_envvar=True, required=True, help="The Tiled server.")
@options.data_option
@options.json_option
def command(run: str, url: str, data: Path, as_json: bool) -> None:
    """Send a run to a Tiled server. It is safe to repeat.

    RUN is a folder, the start of an id, or `last`. The API key comes from TILED_API_KEY.

    \b
    Example:
      labctl publish last --url http://127.0.0.1:8000
    """
    from labctl.services.tiled import publish

    sent = publish(run, url, data=data)
    if as_json:
        for uid, now in sent.items():
            print_json({"id": uid, "url": url, "sent": now})
    else:
        print_table((uid, "sent" if now else "already there") for uid, now in sent.items())

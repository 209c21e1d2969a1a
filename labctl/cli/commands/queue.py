import time
from pathlib import Path
from typing import Any

import click

from labctl.analysis.errors import InstrumentError
from labctl.cli import options
from labctl.cli.output import print_json, warn


@click.command("queue")
@click.option("--redis", default="127.0.0.1:6379", show_default=True, help="Where Redis runs.")
@click.option("--control", default="127.0.0.1:60615", show_default=True, help="Where to listen for clients.")
@click.option("--info", default="127.0.0.1:60625", show_default=True, help="Where to publish the console.")
@options.sim_option
@options.seed_option
@options.bench_option
@options.set_option
@options.data_option
@options.json_option
def command(redis: str, control: str, info: str, data: Path, as_json: bool, **bench: Any) -> None:
    """Run Bluesky's queue server on this bench, until Ctrl-C.

    \b
    Example:
      labctl queue --sim
    """
    from labctl.acquisition.engine import noting_stop_signals
    from labctl.services.queue_server import queue_server

    if not control.startswith("127."):
        warn(f"Whoever can reach {control} can drive the bench and run code here. Keep it behind a firewall.")
    with (
        noting_stop_signals() as stops,
        queue_server(bench, data, redis=redis, control=control, info=info) as manager,
    ):
        if as_json:
            print_json({"control": f"tcp://{control}", "info": f"tcp://{info}", "data": str(data.resolve())})
        else:
            click.echo(f"Ready at tcp://{control}. Runs go to {data.resolve()}.")
        while not stops:
            if manager.process.poll() not in (None, 0):
                raise InstrumentError("The RE Manager has died. Its log above says why.")
            if manager.process.poll() == 0:
                break
            time.sleep(0.1)

from typing import Any

import click

from labctl.analysis.errors import InstrumentError
from labctl.cli import options
from labctl.cli.output import print_json


@click.command("off")
@options.sim_option
@options.bench_option
@options.set_option
@options.wire_log_option
@options.json_option
def command(as_json: bool, **bench: Any) -> None:
    """Stop the rails, turn RF off and close the shutter, as after a crash.

    \b
    Example:
      labctl off --sim
    """
    from labctl.cli.session import bench_session
    from labctl.devices.safety import make_safe

    with bench_session(**bench) as opened:
        if failures := make_safe(opened.devices().values()):
            raise InstrumentError("\n".join(failures))
    if as_json:
        print_json({"safe": True})
    else:
        click.echo("RF is off, and nothing moves. The lasers are as they were.")

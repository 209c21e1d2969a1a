from pathlib import Path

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
def command(
    sim: bool, bench: str | None, overrides: tuple[str, ...], wire_log: Path | None, as_json: bool
) -> None:
    """Stop the rails, turn RF off and close the shutter, as after a crash.

    A sweep that is running stops, and can be resumed. Of the bench file, only the addresses need be right.

    \b
    Example:
      labctl off --sim
    """
    from labctl.bench.emergency_off import switch_off
    from labctl.cli.session import bench_session, logging_wire

    if sim:
        with bench_session(bench, overrides, sim, wire_log=wire_log) as opened:
            failures = list(opened.make_safe().values())
    else:
        with logging_wire(wire_log):
            failures = switch_off(bench, overrides)
    if failures:
        raise InstrumentError("\n".join(failures))
    if as_json:
        print_json({"safe": True})
    else:
        click.echo("RF is off, and nothing moves. The lasers are as they were.")

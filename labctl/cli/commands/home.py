from typing import Any

import click

from labctl.analysis.errors import InputError
from labctl.cli import options
from labctl.cli.output import print_json


@click.command("home")
@click.argument("role", type=click.Choice(["rail", "signal_rail"]), default="rail")
@click.option("--path-is-clear", is_flag=True, help="Home even though the rail has keep-out arcs.")
@options.sim_option
@options.bench_option
@options.set_option
@options.wire_log_option
@options.json_option
def command(role: str, path_is_clear: bool, as_json: bool, **bench: Any) -> None:
    """Send a rail to its reference mark. No other command does.

    The controller chooses the path, so the limits of the bench file do not hold on the way.

    \b
    Example:
      labctl home --sim
    """
    from labctl.acquisition.engine import execute_unrecorded
    from labctl.cli.session import bench_session
    from labctl.devices.roles.rail import Rail
    from labctl.plans.core.guard import guarded
    from labctl.plans.core.stubs import perform

    with bench_session(**bench) as opened:
        rail = opened.devices().get(role)
        if not isinstance(rail, Rail):
            raise InputError(f"This bench has no {role}. Add [instruments.{role}] to its file.")
        if rail.keep_out and not path_is_clear:
            raise InputError(
                f"Homing may cross {rail.key('keep_out')}. Clear the whole rail, then add --path-is-clear."
            )
        execute_unrecorded(opened, guarded(opened, perform(rail.home)))
        # The next command opens the port anew. If that resets the controller, say so now.
        rail.close()
        angle = rail.position
    if as_json:
        print_json({"role": role, "angle_deg": angle})
    else:
        click.echo(f"{role} is homed, and stands at {angle:.3f} deg.")

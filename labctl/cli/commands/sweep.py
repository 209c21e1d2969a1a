from pathlib import Path
from typing import Any

import click

from labctl.cli import options


def _angles(ctx: click.Context, param: click.Parameter, text: str | None) -> list[float] | None:
    return None if text is None else [options.ANGLE.convert(part, param, ctx) for part in text.split(",")]


@click.command("sweep")
@options.sim_option
@click.option("--start", type=options.ANGLE, default="-60", show_default=True, help="First LO angle.")
@click.option("--stop", type=options.ANGLE, default="60", show_default=True, help="Last LO angle.")
@click.option("--points", type=int, default=121, show_default=True, help="Number of angles.")
@click.option(
    "--mode",
    type=click.Choice(["step", "fly", "adaptive"]),
    default="step",
    show_default=True,
    help="Stop at each angle, measure on the move, or measure where the fit learns most.",
)
@click.option("--repeats", type=int, help="Step: make the sweep this many times.")
@click.option("--two-way", is_flag=True, default=None, help="Step: come back too, and measure the backlash.")
@click.option("--spacing", type=click.Choice(["angle", "sine"]), help="Step: space evenly in this.")
@click.option(
    "--reference-every",
    type=int,
    metavar="N",
    help="Step: revisit the beam every N points, and remove drift.",
)
@click.option(
    "--signal-angles", metavar="A,B,...", callback=_angles, help="Step: map the beat at these signal angles."
)
@click.option("--speed", type=options.Measure("deg/s"), help="Fly: at most this fast.  [default: the rail's]")
@click.option("--smear", type=options.ANGLE, help="Fly: the most that the horn may move during a point.")
@click.option("--target", type=options.ANGLE, help="Adaptive: end at this angle error from noise.")
@click.option("--waveforms", is_flag=True, help="Keep every waveform, in HDF5.")
@click.option(
    "--calibration",
    metavar="auto|none|RUN",
    default="auto",
    show_default=True,
    help="The result of `labctl tune` to cite, for fields in V/m.",
)
@click.option("--note", default="", help="Text to keep with the run.")
@options.tag_option
@options.plot_option
@options.seed_option
@options.fault_option
@options.bench_option
@options.set_option
@options.data_option
@options.wire_log_option
@options.json_option
def command(
    sim: bool,
    seed: int | None,
    faults: tuple[str, ...],
    bench: str | None,
    overrides: tuple[str, ...],
    wire_log: Path | None,
    plot: bool,
    as_json: bool,
    **given: Any,
) -> None:
    """Sweep the LO's angle, store the run, and fit it.

    \b
    Example:
      labctl sweep --sim --set sim.signal.angle=12deg
    """
    from labctl.acquisition.sweeping import sweep
    from labctl.cli.session import bench_session, displays

    given = {name: value for name, value in given.items() if value is not None}
    with (
        bench_session(bench, overrides, sim, seed, faults, wire_log) as opened,
        displays("sweep", opened, plot=plot) as callbacks,
    ):
        run = sweep(opened, callbacks=callbacks, **given)
        travel = opened.rack.rail_travel if opened.rack else None

    from labctl.cli.sweep_result import show_sweep

    show_sweep(run, as_json=as_json, rail_travel=travel)

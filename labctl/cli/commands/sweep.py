from pathlib import Path
from typing import Any

import click

from labctl.cli import options


@click.command("sweep")
@options.sim_option
@click.option("--start", type=options.ANGLE, default="-60", show_default=True, help="First LO angle.")
@click.option("--stop", type=options.ANGLE, default="60", show_default=True, help="Last LO angle.")
@click.option("--points", type=int, default=121, show_default=True, help="Number of angles.")
@click.option("--waveforms", is_flag=True, help="Keep every waveform, in HDF5.")
@click.option("--plot/--no-plot", default=True, help="Show a live plot where there is a display.")
@options.seed_option
@options.fault_option
@options.bench_option
@options.set_option
@options.data_option
@options.wire_log_option
@options.json_option
def command(
    start: float,
    stop: float,
    points: int,
    waveforms: bool,
    plot: bool,
    data: Path,
    as_json: bool,
    **bench: Any,
) -> None:
    """Sweep the LO's angle, store the run, and fit it.

    \b
    Example:
      labctl sweep --sim --set sim.signal.angle=12deg
    """
    from labctl.cli.session import bench_session, displays
    from labctl.sweeps import sweep

    with bench_session(**bench) as opened, displays("sweep", plot=plot) as callbacks:
        run = sweep(opened, start, stop, points, data=data, waveforms=waveforms, callbacks=callbacks)

    from labctl.cli.sweep_result import show_sweep

    show_sweep(run, as_json=as_json)

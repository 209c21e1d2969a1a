from pathlib import Path

import click

from labctl.cli import options


@click.command("resume")
@click.argument("run")
@click.option("--bench", metavar="FILE|PRESET", help="Bench file.  [default: the run's own]")
@options.set_option
@options.plot_option
@options.data_option
@options.wire_log_option
@options.json_option
def command(
    run: str,
    bench: str | None,
    overrides: tuple[str, ...],
    plot: bool,
    data: Path,
    wire_log: Path | None,
    as_json: bool,
) -> None:
    """Go on with a sweep that was cut short.

    RUN is a folder, the start of an id, or `last`. A dry run goes on as a dry run.

    \b
    Example:
      labctl resume last
    """
    from labctl.acquisition.resuming import check_resumable, reopen_bench, resume
    from labctl.cli.session import displays, logging_wire
    from labctl.cli.sweep_result import show_sweep
    from labctl.runs import load_run

    stored = load_run(run, data)
    check_resumable(stored)
    with (
        logging_wire(wire_log),
        reopen_bench(stored, bench, overrides) as opened,
        displays("resume", opened, plot=plot) as callbacks,
    ):
        stored = resume(stored, opened, callbacks=callbacks)
    show_sweep(stored, as_json=as_json)

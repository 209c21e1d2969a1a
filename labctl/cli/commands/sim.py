import contextlib
import tempfile
import time
from pathlib import Path

import click

from labctl.analysis.errors import InputError
from labctl.cli import options
from labctl.cli.output import print_json, print_table


@click.group("sim")
def command() -> None:
    """Run the simulated bench by itself.

    \b
    Example:
      labctl sim serve --speed 10
    """


@command.command("serve")
@click.option(
    "--speed", type=click.FloatRange(0.01, 1e6), default=1.0, show_default=True, help="Times real time."
)
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Where to write the bench file that points at the emulators.  [default: a temporary file]",
)
@options.seed_option
@options.fault_option
@options.bench_option
@options.set_option
@options.json_option
def serve(
    speed: float,
    out: Path | None,
    seed: int | None,
    faults: tuple[str, ...],
    bench: str | None,
    overrides: tuple[str, ...],
    as_json: bool,
) -> None:
    """Serve an emulator for each instrument on loopback, until Ctrl-C.

    \b
    Example:
      labctl sim serve --speed 10 --out served.toml
    """
    import tomli_w

    from labctl.acquisition.engine import noting_stop_signals
    from labctl.bench.simulation import start_emulators
    from labctl.benchfile.load import load_bench
    from labctl.cli.session import with_faults
    from labctl.devices.clock import WallClock
    from labctl.sim.wire.server import HOST

    config = load_bench(bench, {**with_faults(overrides, faults), "sim.speed": speed})
    with contextlib.ExitStack() as stack:
        stops = stack.enter_context(noting_stop_signals())
        rack, served = start_emulators(config, WallClock(speed), seed)
        stack.callback(rack.close)
        out = out or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="labctl-"))) / "bench.toml"
        # The truth stays here: it reaches a client only as readings.
        _write(out, tomli_w.dumps(served.to_tables() | {"sim": {"speed": speed}}))
        instruments = {
            role: {"driver": table.driver, "host": HOST, "port": rack.servers[role].port}
            for role, table in served.instruments.by_role().items()
        }
        if as_json:
            print_json({"bench": str(out.resolve()), "instruments": instruments})
        else:
            print_table((role, str(at["driver"]), f"{HOST}:{at['port']}") for role, at in instruments.items())
            click.echo(f"Ready. In another terminal: labctl sweep --bench {out}")
        while not stops:
            time.sleep(0.1)


HEADER = "# Written by `labctl sim serve`. The addresses last as long as that server.\n"


def _write(path: Path, tables: str) -> None:
    try:
        if path.exists() and not path.read_text("utf-8", "replace").startswith(HEADER):
            raise InputError(f"{path} exists, and was left as it is. Give --out another name.")
        path.write_text(HEADER + tables, "utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error

import contextlib
import json
import logging
import os
import select
import socket
import subprocess
import sys
import threading
from pathlib import Path

# The tests run side by side, where threads of the linear algebra library only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import pytest
from click.testing import CliRunner
from hypothesis import settings

from labctl.cli import cli

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def labctl(tmp_path, monkeypatch):
    """Runs the command line in an empty folder. The result's `objects` are the lines of `--json`."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, exit_code=0, input=None):
        result = CliRunner().invoke(cli, [str(a) for a in arguments], input=input, catch_exceptions=False)
        assert result.exit_code == exit_code, result.output
        if "--json" in arguments:
            result.objects = [json.loads(line) for line in result.stdout.splitlines()]
        return result

    return run


@pytest.fixture
def dry_bench():
    """Opens simulated benches, with overrides such as "cell.length=15cm", and closes them afterwards."""
    from labctl.bench import open_bench

    with contextlib.ExitStack() as stack:

        def open_one(*overrides, preset="paper", seed=1, **more):
            return stack.enter_context(open_bench(preset, overrides, sim=True, seed=seed, **more))

        yield open_one


@pytest.fixture
def served():
    """Emulators that run in real time, as under `labctl sim serve`. `tables` is their bench file."""
    from labctl.bench.simulation import start_emulators
    from labctl.benchfile.load import load_bench
    from labctl.devices.clock import WallClock

    speed = 200
    config = load_bench("paper", {"sim.speed": speed, "sim.signal.angle": "12 deg"})
    rack, wired = start_emulators(config, WallClock(speed), seed=1)
    with contextlib.closing(rack):
        rack.tables = wired.to_tables() | {"sim": {"speed": speed}}
        yield rack


@pytest.fixture
def engine():
    """A user's own RunEngine. Its `documents` are all that it has emitted."""
    from bluesky.run_engine import RunEngine, get_bluesky_event_loop

    engine = RunEngine(loop=get_bluesky_event_loop(), context_managers=[])
    engine.documents = []
    engine.subscribe(lambda name, document: engine.documents.append((name, document)))
    return engine


@pytest.fixture
def wire(caplog):
    """Call it for the commands that have been sent since the last call."""
    caplog.set_level(logging.DEBUG, "labctl.wire")

    def sent():
        traffic = [record.args for record in caplog.records if record.name == "labctl.wire"]
        caplog.clear()
        return [data.decode("latin-1").strip() for _, direction, data, _ in traffic if direction == ">"]

    return sent


@pytest.fixture
def spawn(tmp_path):
    """Starts the command line in a process of its own, in the test's folder."""
    with contextlib.ExitStack() as stack:

        def start(*arguments):
            command = [sys.executable, "-m", "labctl", *map(str, arguments)]
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
            process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path, text=True, **pipes))
            stack.callback(process.kill)
            return process

        yield start


@pytest.fixture
def pseudo_terminal():
    """Puts a serial port in front of an emulator's TCP port, and returns its path."""
    tty = pytest.importorskip("tty", reason="this system has no pseudo-terminals", exc_type=ImportError)
    done = threading.Event()

    def carry(near, connection):
        while not done.is_set():
            ready = select.select([near, connection], [], [], 0.02)[0]
            if near in ready:
                connection.sendall(os.read(near, 4096))
            if connection in ready:
                if not (data := connection.recv(4096)):
                    return
                os.write(near, data)

    with contextlib.ExitStack() as stack:

        def attach(port):
            near, far = os.openpty()
            stack.callback(os.close, near)
            stack.callback(os.close, far)
            tty.setraw(far)
            connection = stack.enter_context(socket.create_connection(("127.0.0.1", port)))
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            thread = threading.Thread(target=carry, args=(near, connection), daemon=True)
            thread.start()
            stack.callback(thread.join, 5)
            return os.ttyname(far)

        yield attach
        done.set()


@pytest.fixture
def samples():
    """Other people's measurement files, which are no part of this project."""
    folder = Path(__file__).parents[2] / "shared" / "samples"
    if not folder.is_dir():
        pytest.skip("../shared/samples is absent")
    return folder

"""A bench leaves no thread, setting or lock behind in the user's process, and takes numpy's numbers."""

import subprocess
import sys

import numpy as np
import pytest

import labctl

SCRIPT = """
import logging, multiprocessing, os, threading
os.environ.pop("OPHYD_CONTROL_LAYER", None)
import bluesky.run_engine, labctl

def state():
    loggers = [logging.getLogger(name) for name in ("", "asyncio", "bluesky", "labctl")]
    setup = [(list(logger.handlers), list(logger.filters), logger.level) for logger in loggers]
    return setup, dict(os.environ), bluesky.run_engine.get_bluesky_event_loop()

def dry_run():
    with labctl.open_bench("paper", ["sim.faults=['digitizer:clip@3']"], sim=True) as bench:
        labctl.sweep(bench, -2, 2, 5)
    return bench

before, kept = state(), dry_run()
assert state() == before
for thread in threading.enumerate()[1:]:
    thread.join(1)
assert threading.active_count() == 1, threading.enumerate()

if "fork" in multiprocessing.get_all_start_methods():
    bluesky.RunEngine()  # the child inherits its loop, but not the loop's thread
    child = multiprocessing.get_context("fork").Process(target=dry_run, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0
"""


def test_a_dry_run_leaves_nothing_behind_and_works_after_a_fork(tmp_path):
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_rf_goes_off_when_python_exits_with_the_bench_open(dry_bench, tmp_path):
    emulated = dry_bench()
    addresses = {f"instruments.{role}.address": device.address for role, device in emulated.devices().items()}
    script = f"import labctl; lo = labctl.open_bench('paper', {addresses}).lo\n"
    script += "lo.output.put(True); print(lo.output.get())"
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True) == "True\n"
    assert not emulated.rack.bench.generators["lo"].on


def test_python_exits_while_a_plan_is_paused(tmp_path):
    script = """
import bluesky, contextlib, labctl
from bluesky import plan_stubs as bps
from labctl.plans import guarded
bench, engine = labctl.open_bench("paper", sim=True), bluesky.RunEngine()
with contextlib.suppress(bluesky.RunEngineInterrupted):
    engine(guarded(bench, bluesky.preprocessors.pchain(bps.mv(bench.rail, 1), bps.pause())))
bench.close()
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, timeout=60)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("mode", ["step", "fly", "adaptive"])
def test_numpy_numbers_serve_as_arguments(mode, tmp_path):
    overrides = {
        "cell.segments": np.int64(2),
        "signal.angle": np.float32(1),
        "instruments.rail.keep_out": np.array([[70, 80]]),
    }
    with labctl.open_bench("paper", overrides, sim=True, seed=np.int64(1)) as bench:
        run = labctl.sweep(bench, np.int64(-4), np.float32(4), np.int8(5), mode=mode, data=tmp_path)
    assert (run.points, run.bench.cell.segments, run.metadata["plan_args"]["points"]) == (5, 2, 5)

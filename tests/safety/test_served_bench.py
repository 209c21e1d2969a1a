"""The real thing, as far as it can be had: no --sim, real time, and the instruments in another process."""

import json
import signal
import socket
import subprocess
import sys
import time

import pytest

import labctl as api


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """One server for all these tests, each of which leaves it safe."""
    folder = tmp_path_factory.mktemp("served")
    serve = "sim serve --speed 20 --seed 1 --set sim.signal.angle=12deg --out bench.toml --json"
    command = [sys.executable, "-m", "labctl", *serve.split()]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield json.loads(server.stdout.readline())
        finally:
            server.kill()


def ask(served, role, message):
    instrument = served["instruments"][role]
    with socket.create_connection((instrument["host"], instrument["port"]), timeout=10) as connection:
        connection.sendall(message.encode() + b"\n")
        return connection.makefile().readline().strip()


def wait_for_points(data, count):
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:
        journals = [path.read_text() for path in data.glob("*/journal.jsonl")]
        if any(text.count('"rail":') >= 2 * count + 20 for text in journals):
            return
        time.sleep(0.02)
    pytest.fail("the sweep did not get going")


def test_a_sweep_without_sim_recovers_the_truth_that_only_the_server_knows(served, labctl):
    assert list(served["instruments"]) == ["lo", "signal", "rail", "probe", "coupling", "digitizer"]
    assert all(found["ready"] for found in labctl("check", "--bench", served["bench"], "--json").objects)
    [result] = labctl(
        "sweep", "--bench", served["bench"], "--start", -20, "--stop", 40, "--points", 31, "--json"
    ).objects
    angle = result["fit"]["parameters"]["signal_angle_deg"]
    assert abs(angle["value"] - 12) < 4 * angle["sigma"] < 0.5
    assert result["simulated"]
    assert api.load_run(result["run"]).bench.truth().signal.angle == 0


def test_check_tells_that_rf_was_left_on_and_off_ends_that(served, labctl):
    assert ask(served, "lo", ":OUTP ON;*OPC?") == "1"
    assert "RF is on" in labctl("check", "--bench", served["bench"]).stdout
    labctl("off", "--bench", served["bench"])
    assert ask(served, "lo", ":OUTP?") == "0"


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send these to one process")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_safe_and_the_run_goes_on_later(served, spawn, labctl, tmp_path, number):
    sweep = spawn("sweep", "--bench", served["bench"], "--start", -20, "--stop", 40, "--points", 61)
    wait_for_points(tmp_path / "runs", 3)
    assert "in use by another labctl" in labctl("check", "--bench", served["bench"], exit_code=3).stderr
    sweep.send_signal(number)
    output, errors = sweep.communicate(timeout=60)
    assert (sweep.returncode, output) == (130, "")
    assert "labctl resume" in errors
    assert "Traceback" not in errors
    assert [ask(served, role, ":OUTP?") for role in ("lo", "signal")] == ["0", "0"]
    assert "IDLE" in ask(served, "rail", "/1 1")
    assert labctl("runs", "--json").objects[0]["status"] == "interrupted"
    assert labctl("resume", "last", "--json").objects[0]["points"] == 61

import json
import shutil
import signal
import socket
import subprocess
import sys
import time

import pytest

import labctl as api

comms = pytest.importorskip("bluesky_queueserver.manager.comms", reason="needs the extra `queue`")


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def eventually(condition):
    deadline = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return result


@pytest.fixture
def redis(tmp_path):
    if not shutil.which("redis-server"):
        pytest.skip("redis-server is not installed")
    host, port = (address := free_address()).split(":")
    command = ["redis-server", "--bind", host, "--port", port, "--save", "", "--dir", tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        next(line for line in server.stdout if "Ready to accept" in line)
        yield address
        server.terminate()


def test_without_redis_it_says_how_to_get_it(labctl):
    assert (
        "apt install redis-server" in labctl("queue", "--sim", "--redis", free_address(), exit_code=2).stderr
    )


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send SIGINT to one process")
def test_queued_sweeps_land_in_run_folders_and_end_safe(redis, spawn, tmp_path):
    served = json.loads(spawn("sim", "serve", "--speed", 20, "--json").stdout.readline())
    control = free_address()
    arguments = ["--bench", served["bench"], "--redis", redis, "--control", control, "--info", free_address()]

    def ask(method, **params):
        return comms.zmq_single_request(
            method, params, zmq_server_address=f"tcp://{control}", timeout=20_000
        )[0]

    def add(name, **kwargs):
        item = {"item_type": "plan", "name": name, "kwargs": kwargs}
        return ask("queue_item_add", item=item, user="test", user_group="primary")["success"]

    def is_on(role):
        with socket.create_connection(("127.0.0.1", served["instruments"][role]["port"])) as connection:
            connection.sendall(b":OUTP?\n")
            return connection.recv(10).strip() == b"1"

    command = [sys.executable, "-m", "labctl", "queue", *arguments, "--json"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as queue:
        try:
            assert json.loads(queue.stdout.readline())["control"] == f"tcp://{control}"
            assert not add("count")
            assert not add("angle_sweep", points="many")
            assert add("angle_sweep", start=-20, stop=20, points=11, waveforms=True, md={"tags": ["night"]})
            assert add("angle_sweep", points=5000)
            ask("queue_start")
            eventually(lambda: ask("status")["items_in_history"] == 1 and is_on("lo"))
        finally:
            queue.send_signal(signal.SIGINT)
    assert queue.returncode == 0
    assert not (is_on("lo") or is_on("signal"))
    whole, cut_short = api.list_runs(tmp_path / "runs")
    assert (whole.status, whole.points, whole.tags, cut_short.status) == (
        "complete",
        11,
        ["night"],
        "interrupted",
    )
    assert whole.waveform(10).size
    assert api.fit(whole).parameters["length_m"].value == pytest.approx(0.16, rel=0.02)

"""A closed rack leaves no thread and no socket behind."""

import socket
import threading
import time

import pytest

from labctl.analysis.theory.receiver import Receiver
from labctl.devices.clock import WallClock
from labctl.sim.bench import Flaws, SimulatedBench
from labctl.sim.emulator import Emulator
from labctl.sim.rack import Box, Rack
from labctl.sim.wire.server import HOST

# Longer than the tests' timeout, so that a close which sits out a wait fails.
AN_HOUR = 3600


class Echo(Emulator):
    def __init__(self, bench, roles):
        super().__init__(bench, roles)
        self.asked = threading.Event()

    def respond(self, message):
        self.asked.set()
        if message == "acquire":
            self.wait(AN_HOUR)
        return b"x" * 30_000_000 if message == "flood" else message.encode()

    latency, bytes_per_second = 0, float("inf")


def start(*emulators):
    levels = {"lo": 0, "signal": -20}
    bench = SimulatedBench(
        Receiver(), clock=WallClock(), levels=levels, mounts={}, flaws=Flaws(), detector_gain=1e5, seed=1
    )
    return Rack(bench, [Box(kind, {1: role}, AN_HOUR) for kind, role in zip(emulators, levels, strict=True)])


@pytest.mark.parametrize(
    ("fault", "message"),
    [("", b"hello"), ("lo:late", b"hello"), ("", b"acquire"), ("", b"flood")],
    ids=["idle", "late reply", "long acquisition", "client that does not read"],
)
def test_closing_joins_every_thread_and_closes_every_socket(fault, message):
    before = set(threading.enumerate())
    rack = start(Echo, Echo)
    lo, signal = rack.servers.values()
    with (
        socket.create_connection((HOST, lo.port)) as busy,
        socket.create_connection((HOST, signal.port)) as other,
    ):
        other.sendall(b"hello\n")
        assert other.recv(5) == b"hello"
        if fault:
            rack.inject(fault)
        busy.sendall(message + b"\n")
        assert lo.emulator.asked.wait(10)
        other.sendall(b"again\n")
        sockets = [server._listener for server in (lo, signal)]
        sockets += [connection.client for server in (lo, signal) for connection in server.connections]
        rack.close()
        assert set(threading.enumerate()) <= before
        assert [each.fileno() for each in sockets] == [-1] * 4


def test_a_closed_rack_can_be_closed_again_and_caught_up_with():
    rack = start(Echo, Echo)
    server = rack.servers["lo"]
    server.close()
    rack.close()
    rack.close()
    rack.catch_up()
    server.close()
    assert rack.servers == {}


def test_a_rack_that_fails_to_start_leaves_no_thread():
    def broken(bench, roles):
        raise RuntimeError("broken")

    broken.faults = ()
    before = set(threading.enumerate())
    with pytest.raises(RuntimeError, match="broken"):
        start(Echo, broken)
    assert set(threading.enumerate()) <= before


def test_the_time_that_an_emulator_computes_is_no_timeout(dry_bench, monkeypatch):
    bench = dry_bench("instruments.lo.timeout=0.2s")
    bench.lo.connect()
    emulator = bench.rack.servers["lo"].emulator
    respond = emulator.respond
    monkeypatch.setattr(emulator, "respond", lambda message: time.sleep(0.3) or respond(message))
    assert "N5183B" in bench.lo.link.query("*IDN?")

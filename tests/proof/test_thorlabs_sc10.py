"""InstrumentKit, on a pseudo-terminal, and our driver see each other's settings."""

import contextlib

import pytest


def test_instrumentkit(dry_bench, pseudo_terminal):
    thorlabs = pytest.importorskip("instruments.thorlabs", reason="InstrumentKit is not installed")
    bench = dry_bench("instruments.shutter.driver=thorlabs-sc10")
    bench.shutter.output.put(True)
    client = thorlabs.SC10.open_serial(pseudo_terminal(bench.rack.servers["shutter"].port), 9600)
    with contextlib.closing(client._file._conn):  # its own way of closing fails on a serial port
        assert client.name == bench.shutter.identity.get()
        assert (client.enable, client.closed, client.interlock) == (True, False, False)
        assert client.mode == client.Mode.manual
        client.enable = False
        bench.clock.sleep(0.1)
        assert (client.closed, bench.shutter.output.get()) == (True, False)
        client.mode = client.Mode.external
    assert "is in mode 5" in bench.shutter.problems()[-1].text

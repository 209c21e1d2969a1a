import contextlib

import pytest

import labctl


@pytest.fixture
def bench(dry_bench):
    return dry_bench("instruments.shutter.driver=thorlabs-sc10", "instruments.shutter.timeout=0.2s")


@pytest.fixture
def server(bench):
    return bench.rack.servers["shutter"]


@pytest.fixture
def on_serial_port(bench, server, pseudo_terminal):
    port = pseudo_terminal(server.port)
    with contextlib.closing(type(bench.shutter)(port, name="shutter", timeout=0.2)) as shutter:
        yield shutter


def test_the_prompts_space_does_not_break_the_second_command(on_serial_port):
    # https://github.com/instrumentkit/InstrumentKit/issues/368
    # https://github.com/instrumentkit/InstrumentKit/pull/303
    assert [on_serial_port.output.get() for _ in range(3)] == [False] * 3
    assert on_serial_port.incidents == []


def test_opening_twice_does_not_close_it(bench, wire):
    # https://github.com/instrumentkit/InstrumentKit/pull/370
    bench.shutter.output.put(True)
    bench.shutter.output.put(True)
    assert (wire().count("ens"), bench.rack.bench.shutter_open) == (1, True)


@pytest.mark.parametrize("reply", [b"> ", b"ens?\r> ", b"closed?\r\r> ", b"mode?\r1\r> "])
def test_an_empty_state_or_a_wrong_echo_is_not_taken_for_a_state(bench, server, monkeypatch, reply):
    # https://github.com/nanophotonics/nplab/issues/82
    bench.shutter.output.put(True)
    respond, spoilt = server.emulator.respond, [reply]
    monkeypatch.setattr(server.emulator, "respond", lambda text: spoilt.pop() if spoilt else respond(text))
    assert bench.shutter.output.get() is True
    assert "asked again" in bench.shutter.incidents[0]


@pytest.mark.parametrize("kind", ["timeout", "late", "garbage"])
def test_a_toggle_whose_reply_is_lost_is_not_repeated(bench, server, on_serial_port, wire, kind):
    on_serial_port.output.put(True)
    wire()
    server.late_by, server.wire_faults = 0.3, ["", kind]  # the reply after that to ens?
    on_serial_port.make_safe()
    sent = wire()
    assert (sent[:3], sent.count("ens"), bench.rack.bench.shutter_open) == (["ens?", "ens", "id?"], 1, False)


def test_a_half_sent_toggle_is_not_carried_out_on_connecting(bench, on_serial_port):
    on_serial_port.link.open()
    on_serial_port.link.write_bytes(b"ens")
    on_serial_port.link.close()
    assert (on_serial_port.output.get(), bench.rack.bench.shutter_open) == (False, False)


def test_a_stuck_blade_is_named(bench):
    bench.shutter.output.put(True)
    bench.rack.inject("shutter:stuck")
    with pytest.raises(labctl.InstrumentError, match=r"^shutter: did not close. Block the beam"):
        bench.shutter.make_safe()
    with pytest.raises(labctl.InstrumentError, match="NOT SAFE: shutter"):
        bench.close()


def test_a_tripped_interlock_is_named(bench):
    bench.shutter.output.put(True)
    bench.rack.inject("shutter:interlock")
    assert "interlock has tripped" in bench.shutter.fault.get()
    with pytest.raises(labctl.InstrumentError, match="interlock has tripped"):
        bench.shutter.output.put(True)


def test_a_gated_shutter_is_refused_and_keeps_its_mode(bench, server):
    server.emulator.settings["mode"] = 5
    assert "manual mode" in bench.shutter.problems()[0].text
    with pytest.raises(labctl.InstrumentError, match="is in mode 5"):
        bench.shutter.output.put(True)
    assert (server.emulator.settings["mode"], server.emulator.enabled) == (5, False)

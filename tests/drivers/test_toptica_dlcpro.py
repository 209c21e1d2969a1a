import contextlib

import pytest

import labctl


def test_two_heads_share_a_controller(dry_bench):
    bench = dry_bench("instruments.coupling.channel=2")
    assert bench.probe.link is bench.coupling.link
    bench.coupling.current.put(0.12)
    assert [laser.current for laser in bench.rack.bench.lasers.values()] == [0.1, 0.12]


def test_a_head_that_is_not_there_is_named(dry_bench):
    probe = dry_bench().probe
    with (
        contextlib.closing(type(probe)(probe.address, name="probe", channel=2)) as absent,
        pytest.raises(labctl.InstrumentError, match=r"instruments\.probe\.channel"),
    ):
        absent.connect()


def test_feed_forward_cannot_take_the_current_past_the_limit(dry_bench):
    bench = dry_bench("instruments.probe.max_current=102mA")
    bench.rack.servers["probe"].emulator.settings[1]["dl:cc:feedforward-enabled"] = True  # -0.5 mA/V
    bench.probe.piezo.put(67)
    with pytest.raises(labctl.InputError, match=r"feed-forward takes the current to 0.1025 A"):
        bench.probe.piezo.put(65)
    assert bench.rack.bench.lasers["probe"].current == pytest.approx(0.1015)


def test_the_controllers_own_scan_is_a_fault_once_the_lock_is_open(dry_bench):
    bench = dry_bench()
    bench.rack.servers["probe"].emulator.settings[1]["scan:enabled"] = True
    assert bench.probe.fault.get() == ""
    bench.probe.detune(0.1).wait()
    assert "Switch off the scan" in bench.probe.fault.get()


def test_an_open_interlock_is_named(dry_bench):
    bench = dry_bench()
    bench.rack.inject("probe:interlock")
    assert bench.probe.fault.get() == "gives no light. Close its interlock."


@pytest.mark.parametrize("welcome", [True, False])
def test_a_socket_address_works_whether_or_not_the_welcome_arrives(dry_bench, monkeypatch, welcome):
    bench = dry_bench()
    server = bench.rack.servers["probe"]
    if not welcome:
        monkeypatch.setattr(server.emulator, "greeting", bytes)
    with contextlib.closing(type(bench.probe)(f"socket://127.0.0.1:{server.port}", name="probe")) as probe:
        assert (probe.current.get(), probe.incidents) == (0.1, [])


def test_it_works_on_a_serial_port_and_after_a_late_reply(dry_bench, pseudo_terminal):
    bench = dry_bench()
    server = bench.rack.servers["probe"]
    port, server.late_by = pseudo_terminal(server.port), 0.3
    with contextlib.closing(type(bench.probe)(port, name="probe", timeout=0.2)) as probe:
        probe.current.put(0.11)
        bench.rack.inject("probe:late")
        assert (probe.piezo.get(), probe.current.get()) == (70, 0.11)
    assert "asked again" in probe.incidents[-1]

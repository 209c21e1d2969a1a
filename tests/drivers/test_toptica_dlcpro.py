import contextlib

import pytest
from bluesky import plan_stubs as bps
from bluesky.utils import RunEngineInterrupted

import labctl
from labctl.plans import guarded
from labctl.plans.core.stubs import perform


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


@pytest.mark.parametrize("scan_has_ended", [False, True])
@pytest.mark.parametrize("relocks", [False, True])
def test_an_interrupted_scan_tells_of_a_lock_that_stays_open(
    dry_bench, engine, caplog, relocks, scan_has_ended
):
    bench = dry_bench()
    bench.rack.servers["coupling"].emulator.settings[1]["dl:lock:lock-without-lockpoint"] = relocks

    def scan():
        yield from perform(lambda: bench.coupling.detune(0.1))
        assert ("lock point" in caplog.text) != relocks
        if scan_has_ended:
            yield from perform(bench.coupling.end_scan)
        yield from bps.checkpoint()
        yield from bps.pause()

    with pytest.raises(RunEngineInterrupted):
        engine(guarded(bench, scan()))
    engine.abort()
    assert bench.rack.bench.lasers["coupling"].locked == relocks
    assert ("has not locked again" in caplog.text) != relocks


def test_the_limit_binds_the_current_that_the_diode_gets(dry_bench):
    bench = dry_bench("instruments.probe.max_current=105mA")
    controller = bench.rack.servers["probe"].emulator
    controller.current_offset = 4
    assert bench.probe.read_configuration()["probe_actual_current"]["value"] == 0.104
    assert bench.probe.problems() == []
    with pytest.raises(labctl.InputError, match=r"the diode would get 0\.107 A"):
        bench.probe.current.put(0.103)
    controller.settings[1]["dl:cc:feedforward-enabled"] = True  # -0.5 mA/V
    with pytest.raises(labctl.InputError, match=r"feed-forward takes the current to 0\.106 A"):
        bench.probe.piezo.put(66)
    controller.current_offset = 10
    [problem] = bench.probe.problems()
    assert "runs at 0.11 A" in problem.text

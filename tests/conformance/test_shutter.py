"""What every shutter must do, whatever its driver."""

import pytest

import labctl
from labctl.bench.readiness import check
from labctl.devices.registry import driver_names
from labctl.sim.emulator import emulator_for

EMULATED = [name for name in driver_names("shutter") if emulator_for(name)]
pytestmark = pytest.mark.parametrize("driver", EMULATED)


@pytest.fixture
def bench(dry_bench, driver):
    keys = (f"instruments.shutter.driver={driver}", "instruments.shutter.timeout=0.2s")
    return dry_bench(*keys, "sim.signal.angle=12deg")


def test_it_goes_where_it_is_told_however_often(bench):
    for wanted in (False, True, True, False, False):
        bench.shutter.output.put(wanted)
        assert (bench.rack.bench.shutter_open, bench.shutter.output.get()) == (wanted, wanted)


def test_text_never_reaches_the_wire(bench, wire):
    with pytest.raises(labctl.InputError, match="True or False"):
        bench.shutter.output.put("1\rens")
    assert wire() == []


@pytest.mark.parametrize("is_open", [False, True])
def test_check_changes_nothing(bench, is_open):
    bench.shutter.output.put(is_open)
    finding = next(finding for finding in check(bench) if finding.role == "shutter")
    assert "SIMULATED" in finding.identity
    assert (finding.problems, bench.rack.bench.shutter_open) == ([], is_open)


def test_each_wire_fault_is_survived_and_recorded(bench):
    bench.shutter.connect()
    for turn, kind in enumerate(["timeout", "late", "garbage", "drop"]):
        bench.shutter.incidents.clear()
        bench.rack.inject(f"shutter:{kind}")
        bench.shutter.output.put(turn % 2 == 0)
        assert bench.rack.bench.shutter_open == (turn % 2 == 0), kind
        assert "asked again" in "".join(bench.shutter.incidents), kind


def test_a_dead_instrument_is_named(bench):
    bench.shutter.link.timeout = 0.03
    bench.rack.inject("shutter:dead")
    with pytest.raises(labctl.InstrumentError, match=r"^shutter: no reply.*shutter\.address"):
        bench.shutter.make_safe()


def test_a_shutter_that_falls_shut_ends_the_sweep(bench, tmp_path):
    bench.rack.inject("shutter:reset@4")
    with pytest.raises(labctl.InstrumentError, match=r"^shutter: output reads off"):
        labctl.sweep(bench, 0, 20, 11, data=tmp_path)


def test_it_is_open_only_while_a_sweep_measures_the_truth(bench, tmp_path):
    seen = []

    def look(name, document):
        if name == "start" or (name == "event" and "digitizer_amplitude" in document["data"]):
            seen.append(bench.rack.bench.shutter_open)

    run = labctl.sweep(bench, -20, 40, 21, data=tmp_path, callbacks=[look])
    assert (seen[0], set(seen[1:]), bench.rack.bench.shutter_open) == (False, {True}, False)
    angle = labctl.fit(run).parameters["signal_angle_deg"]
    assert angle.sigma < 0.05
    assert angle.value == pytest.approx(12, abs=4 * angle.sigma)

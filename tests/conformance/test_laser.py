"""What every laser with a remote port must do, whatever its driver."""

import dataclasses
import math

import pytest

import labctl
from labctl.bench.readiness import check
from labctl.devices.registry import driver_names
from labctl.sim.emulator import emulator_for

pytestmark = pytest.mark.parametrize("driver", [name for name in driver_names("probe") if emulator_for(name)])


@pytest.fixture
def bench(dry_bench, driver):
    keys = ("timeout=0.2s", "max_current=150mA", f"driver={driver}")
    return dry_bench(*(f"instruments.probe.{key}" for key in keys))


@pytest.fixture
def light(bench):
    return bench.rack.bench.lasers["probe"]


def test_settings_reach_the_bench_unrounded_and_read_back(bench, light):
    # https://github.com/pymeasure/pymeasure/pull/1495
    bench.probe.current.put(0.1234567)
    bench.probe.piezo.put(71.23456)
    assert (light.current, light.piezo) == pytest.approx((0.1234567, 71.23456), abs=1e-9)
    values = [reading["value"] for reading in bench.probe.read().values()]
    assert values == pytest.approx([True, True, 0.1234567, 71.23456], abs=1e-9)


def test_limits_and_text_never_reach_the_wire(bench, wire):
    bench.probe.connect()
    wire()
    for name, values in {
        "current": [0.151, -0.001, math.nan, "0.1)(exec 'x"],
        "piezo": [1e3, -1e3, math.inf],
        "enabled": [2, "#t"],
    }.items():
        for value in values:
            with pytest.raises(labctl.InputError, match=name):
                getattr(bench.probe, name).put(value)
    assert wire() == []


def test_it_is_not_switched_on_at_a_current_above_the_limit(bench, light):
    light.enabled, light.current = False, 0.18
    with pytest.raises(labctl.InputError, match="max_current"):
        bench.probe.enabled.put(True)
    assert not light.enabled


def test_nothing_turns_it_on_unasked(bench, light, tmp_path):
    light.enabled = False
    before = dataclasses.replace(light)
    [problem] = next(finding.problems for finding in check(bench) if finding.role == "probe")
    assert problem.startswith("gives no light. ")
    with pytest.raises(labctl.InstrumentError, match="probe: gives no light"):
        labctl.sweep(bench, -5, 5, 3, data=tmp_path)
    assert "no light" in str(bench.probe.recover().exception())
    bench.probe.make_safe()
    assert light == before


def test_a_lost_lock_shows_and_is_waited_for(bench, light):
    bench.rack.inject("probe:unlock")
    assert "is not locked" in bench.probe.fault.get()
    bench.probe.recover().wait()
    assert light.locked


def test_each_fault_of_its_own_shows(dry_bench, driver):
    for kind in emulator_for(driver).faults:
        bench = dry_bench(f"instruments.probe.driver={driver}")
        bench.rack.inject(f"probe:{kind}")
        assert bench.probe.fault.get(), kind


def test_a_scan_is_undone(bench, light):
    before = dataclasses.replace(light)
    bench.probe.detune(0.1).wait()
    assert (light.offset, bench.probe.fault.get()) == (pytest.approx(25e6), "")
    bench.probe.make_safe()
    assert light == before


def test_each_wire_fault_is_survived_and_recorded(bench, light):
    bench.probe.connect()
    for milliamperes, kind in enumerate(["timeout", "late", "garbage", "drop"], start=90):
        bench.probe.incidents.clear()
        bench.rack.inject(f"probe:{kind}")
        bench.probe.current.put(milliamperes / 1000)
        assert (light.current, bench.probe.fault.get()) == (pytest.approx(milliamperes / 1000), ""), kind
        assert "asked again" in "".join(bench.probe.incidents), kind


def test_a_dead_instrument_is_named(bench):
    bench.probe.link.timeout = 0.03
    bench.rack.inject("probe:dead")
    with pytest.raises(labctl.InstrumentError, match=r"^probe: no reply.*probe\.address"):
        bench.probe.fault.get()


def test_a_sweep_recovers_the_truth_and_leaves_the_lasers_alone(dry_bench, driver, tmp_path):
    roles = (f"instruments.{role}.driver={driver}" for role in ("probe", "coupling"))
    bench = dry_bench(*roles, "sim.signal.angle=12deg")
    lasers = bench.rack.bench.lasers.values()
    before = [dataclasses.replace(laser) for laser in lasers]
    angle = labctl.fit(labctl.sweep(bench, -20, 40, 21, data=tmp_path)).parameters["signal_angle_deg"]
    assert angle.sigma < 0.05
    assert angle.value == pytest.approx(12, abs=4 * angle.sigma)
    assert list(lasers) == before

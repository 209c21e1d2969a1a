"""What every synthesizer must do, whatever its driver."""

import math

import pytest

import labctl
from labctl.bench.readiness import check
from labctl.devices.registry import driver_names
from labctl.runs.sweep_data import columns
from labctl.sim.emulator import emulator_for

pytestmark = pytest.mark.parametrize("driver", [name for name in driver_names("lo") if emulator_for(name)])


@pytest.fixture
def bench(dry_bench, driver):
    return dry_bench(f"instruments.lo.driver={driver}", "instruments.lo.timeout=0.2s")


def state(bench):
    generator = bench.rack.bench.generators["lo"]
    return generator.frequency, generator.power, generator.on


def switch_on(lo):
    lo.frequency.put(6.9458e9)
    lo.power.put(-17.25)
    lo.output.put(True)


def test_settings_reach_the_bench_and_read_back(bench):
    switch_on(bench.lo)
    assert state(bench) == (6.9458e9, -17.25, True)
    assert [reading["value"] for reading in bench.lo.read().values()] == pytest.approx(state(bench), abs=0.01)
    assert (bench.lo.fault.get(), bench.lo.reference.get()) == ("", "internal")
    bench.lo.make_safe()
    assert state(bench) == (6.9458e9, -17.25, False)


def test_number_formatting_does_not_round_a_setpoint(bench):
    # https://github.com/pymeasure/pymeasure/pull/1495
    bench.lo.frequency.put(6_950_123_400)
    bench.lo.power.put(-0.01)
    assert state(bench) == (6_950_123_400, -0.01, False)


def test_limits_and_text_never_reach_the_wire(bench, wire):
    bench.lo.connect()
    wire()
    for name, values in {
        "frequency": [0, -1e9, 90e9, math.nan, "1e9;:OUTP 1"],
        "power": [10.01, -200, math.inf, "0h1"],
        "output": [2, "1;*RST"],
    }.items():
        for value in values:
            with pytest.raises(labctl.InputError, match=name):
                getattr(bench.lo, name).put(value)
    assert wire() == []


def test_rf_stays_off_at_a_level_above_the_limit(bench):
    bench.lo.power.put(5)
    bench.lo.max_power = 0
    with pytest.raises(labctl.InstrumentError, match="max_power"):
        bench.lo.output.put(True)
    assert not state(bench)[2]


def test_text_from_a_bench_file_cannot_add_a_command(dry_bench, driver):
    for key in ("lo.power", "lo.frequency", "instruments.lo.channel", "instruments.lo.options.extra"):
        with pytest.raises(labctl.InputError, match=key):
            dry_bench(f"instruments.lo.driver={driver}", f"{key}=1;:OUTP 1")


def test_check_changes_nothing_and_names_each_problem(dry_bench, driver):
    bench = dry_bench(f"instruments.lo.driver={driver}", "lo.frequency=90GHz")
    switch_on(bench.lo)
    bench.rack.inject("lo:unlock")
    lo = check(bench)[0]
    assert "SIMULATED" in lo.identity
    assert "Check the" in lo.problems[0] and "unlocked" in lo.problems[0]
    assert "outside what the generator gives" in lo.problems[1]
    assert state(bench) == (6.9458e9, -17.25, True)


def test_each_wire_fault_is_survived_and_recorded(bench):
    switch_on(bench.lo)
    for level, kind in enumerate(["timeout", "late", "garbage", "drop"]):
        bench.lo.incidents.clear()
        bench.rack.inject(f"lo:{kind}")
        bench.lo.power.put(-level)
        assert (state(bench), bench.lo.fault.get()) == ((6.9458e9, -level, True), ""), kind
        assert "asked again" in "".join(bench.lo.incidents), kind


def test_a_dead_instrument_is_named(bench):
    bench.lo.link.timeout = 0.03
    bench.rack.inject("lo:dead")
    with pytest.raises(labctl.InstrumentError, match=r"^lo: no reply.*lo\.address"):
        bench.lo.make_safe()


def test_each_fault_of_its_own_shows_and_rf_goes_off_at_the_first_try(dry_bench, driver):
    for kind in emulator_for(driver).faults:
        bench = dry_bench(f"instruments.lo.driver={driver}")
        switch_on(bench.lo)
        bench.rack.inject(f"lo:{kind}")
        assert bench.lo.fault.get(), kind
        assert bool(bench.lo.fault.get()) == (kind != "error"), kind  # all others last
        bench.rack.inject(f"lo:{kind}")
        bench.lo.make_safe()
        assert (state(bench)[2], bench.lo.incidents) == (False, []), kind


def test_health_takes_one_message(bench, wire, driver):
    switch_on(bench.lo)
    wire()
    assert bench.lo.fault.get() == ""
    assert len(wire()) == (6 if driver == "scpi" else 1)  # which joins no queries


def test_the_same_sweep_recovers_the_same_truth(dry_bench, driver, tmp_path):
    bench = dry_bench(
        f"instruments.lo.driver={driver}",
        f"instruments.signal.driver={driver}",
        f"instruments.signal.channel={2 if driver == 'windfreak-synthhd' else 1}",
        "sim.signal.angle=12deg",
        "sim.cell.length=15cm",
    )
    run = labctl.sweep(bench, -20, 40, 21, data=tmp_path)
    assert not run.warnings
    assert not columns(run)["flagged"].any()
    assert not any(generator.on for generator in bench.rack.bench.generators.values())
    parameters = labctl.fit(run).parameters
    for name, truth, precision in (("signal_angle_deg", 12, 0.05), ("length_m", 0.15, 1e-3)):
        assert parameters[name].sigma < precision
        assert parameters[name].value == pytest.approx(truth, abs=4 * parameters[name].sigma)

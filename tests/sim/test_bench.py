"""The simulated bench reacts to what was commanded, as seen through the real drivers."""

import numpy as np
import pytest

from labctl.sim.skipping_clock import SkippingClock
from labctl.sim.stage import Mount, Stage


def switch_on(bench, beat=100e3):
    for role, offset in (("lo", 0), ("signal", beat)):
        generator = getattr(bench, role)
        generator.frequency.put(bench.receiver.frequency + offset)
        generator.power.put(bench.levels[role])
        generator.output.put(True)


def sigmas(bench):
    bench.digitizer.trigger().wait()
    return bench.digitizer.amplitude.get() / bench.digitizer.sigma.get()


@pytest.mark.parametrize("switch", ["lo.output", "signal.output", "probe.enabled", "coupling.enabled"])
def test_no_beat_without_both_fields_and_both_lasers(dry_bench, switch):
    bench = dry_bench("detector.gain=1e5V/A")
    switch_on(bench)
    assert sigmas(bench) > 100
    role, name = switch.split(".")
    getattr(getattr(bench, role), name).put(False)
    assert sigmas(bench) < 4.5


def test_the_beat_is_the_difference_of_the_generators(dry_bench):
    bench = dry_bench()
    switch_on(bench, beat=111_234)
    bench.digitizer.find_beat(100e3).wait()
    assert bench.digitizer.frequency.get() == pytest.approx(111_234, abs=1)


def test_the_beat_follows_the_signal_level(dry_bench):
    bench = dry_bench()
    switch_on(bench)
    sigmas(bench)
    full = bench.digitizer.amplitude.get()
    bench.signal.power.put(bench.levels["signal"] - 6.0206)
    sigmas(bench)
    assert bench.digitizer.amplitude.get() == pytest.approx(full / 2, rel=0.04)


def test_the_rail_takes_time(dry_bench):
    bench = dry_bench("instruments.rail.speed=5deg/s", "instruments.rail.settle=1s")
    bench.rail.move(40)
    assert bench.clock.now() == pytest.approx(40 / 5 + 1, abs=0.2)


@pytest.mark.parametrize("distance", [0.1, -0.4, 30])
def test_a_move_keeps_to_its_speed_and_acceleration(distance):
    clock = SkippingClock()
    stage = Stage(clock, Mount(), 0.0)
    stage.move_to(distance)
    path = []
    while stage.moving:
        path.append(stage.position)
        clock.sleep(1e-3)
    assert stage.position == distance
    assert np.abs(np.diff(path)).max() <= 10 * 1e-3 * (1 + 1e-9)
    assert np.abs(np.diff(path, 2)).max() == pytest.approx(200 * 1e-6, rel=1e-3)


def test_backlash_leaves_the_horn_behind_on_the_way_down():
    clock = SkippingClock()
    stage = Stage(clock, Mount(gear_ratio=-2, zero_offset=5, zero_error=0.1, backlash=0.3), 0.0)
    horn = []
    for angle in (10, 9.8, 5, 5.2, 8):
        stage.move_to(5 - 2 * angle)
        clock.sleep(10)
        horn.append(stage.horn_angle(clock.now()))
    assert horn == pytest.approx([10.1, 10.1, 5.4, 5.4, 8.1])


@pytest.mark.parametrize(("gain", "clips"), [("auto", False), ("1e7V/A", True)])
def test_an_automatic_gain_is_turned_down_for_the_light_with_rf_off(dry_bench, gain, clips):
    digitizer = dry_bench(f"detector.gain={gain}").digitizer
    digitizer.trigger().wait()
    assert digitizer.clipped.get() == clips

"""Stray paths, the gain's wander and the rail's jitter."""

import math
from dataclasses import replace

import numpy as np
import pytest

import labctl
from labctl.acquisition.resuming import reopen_bench
from labctl.analysis.errors import InstrumentError
from labctl.analysis.theory.grid import make_grid
from labctl.analysis.theory.receiver import Horn, Receiver
from labctl.analysis.theory.response.aperture import beat_phasor
from labctl.analysis.theory.response.fields import grid_for
from labctl.analysis.theory.response.photocurrent import photocurrent
from labctl.benchfile.load import load_bench
from labctl.sim.room import Room, Wander
from labctl.sim.skipping_clock import SkippingClock
from labctl.sim.stage import Mount, Stage

PAPER = Receiver()


def strays(room, role, **degrees):
    horns = {name: Horn(1, math.radians(angle)) for name, angle in degrees.items()}
    return room.strays(replace(PAPER, **horns), grid_for(PAPER), role).ravel()


@pytest.mark.parametrize(("role", "other"), [("lo", "signal"), ("signal", "lo")])
def test_stray_paths_have_their_power_and_turn_with_their_own_horn(role, other):
    rooms = [Room(1e-3, 12, None, seed) for seed in range(200)]
    here, near, far = (np.array([strays(room, role, **{role: a}) for room in rooms]) for a in (0, 0.5, 1))
    assert np.mean(abs(here) ** 2) == pytest.approx(1e-3, rel=0.08)
    # Bearings all around a horn that moves by d correlate as J0(k d).
    for moved, correlation in ((near, 0.636), (far, -0.068)):
        assert (np.vdot(here, moved) / np.vdot(here, here)).real == pytest.approx(correlation, abs=0.06)
    assert (strays(rooms[0], role, **{other: 25}) == here[0]).all()


@pytest.mark.parametrize("level", [2e-3, 1e-2])
def test_strays_go_through_the_aperture_and_the_atoms(level):
    room = Room(level, 12, None, 3)
    bench = replace(load_bench("paper").receiver(), lo=Horn(0.0346, 0.9), signal=Horn(1e-6, -0.8))
    grid, k = make_grid(bench.cell, bench.wavelength, 16), math.tau / bench.wavelength
    lo, signal = (
        horn.field * (np.exp(-1j * k * grid.z * math.sin(horn.angle)) + room.strays(bench, grid, role))
        for role, horn in (("lo", bench.lo), ("signal", bench.signal))
    )

    def absorbed(field):  # the closed form of Im rho_12 for atoms at rest
        g, p, c, rf = math.tau * 5.2e6, bench.probe.rabi, bench.coupling.rabi, bench.rabi_per_field * field
        return rf**2 / (g**2 * rf**2 + 2 * c**2 * p**2 + 2 * p**4 + 2 * p**2 * rf**2)

    clean = photocurrent(bench).harmonics[0].real / bench.input_current / 0.995**2
    depth = -math.log(clean) / 0.16 / absorbed(0.0346)
    turns = np.exp(1j * math.tau * np.arange(8) / 8)
    passed = np.exp(-depth * grid.integral(absorbed(abs(lo + signal * turns[:, None, None]))))
    expected = 2 * np.mean(passed / turns) * bench.input_current * 0.995**2
    peak = abs(beat_phasor(bench.aligned()))
    assert abs(photocurrent(bench, room).harmonics[1] - expected) < 1e-3 * peak
    assert abs(photocurrent(bench).harmonics[1] - expected) > 3e-3 * peak


def test_the_gain_wanders_by_its_rms_with_a_few_bends_a_minute():
    wanders = (Wander(0.03, np.random.default_rng(seed)) for seed in range(100))
    gains = np.array([[wander.gain(time) for time in range(61)] for wander in wanders])
    assert gains.std() == pytest.approx(0.03, rel=0.1)
    assert 2 < np.diff(np.diff(gains) > 0).sum(axis=1).mean() < 5


def test_jitter_is_new_at_each_stop_and_hidden_from_the_encoder():
    clock = SkippingClock()
    stage, errors = Stage(clock, Mount(gear_ratio=-2, jitter=0.1), 0.0, np.random.default_rng(1)), []
    for angle in np.arange(1, 600) * 0.3:
        before = stage.horn_angle(clock.now())
        stage.move_to(-2 * angle)
        assert stage.horn_angle(clock.now()) == pytest.approx(before)
        clock.sleep(1)
        assert stage.position == -2 * angle
        assert stage.horn_angle(clock.now()) == stage.horn_angle(clock.now() + 5)
        errors.append(stage.horn_angle(clock.now()) - angle)
    assert np.std(errors) == pytest.approx(0.1, rel=0.1)
    assert abs(np.corrcoef(errors[1:], errors[:-1])[0, 1]) < 0.12


def test_a_flight_meets_many_errors_and_a_stop_keeps_the_last():
    clock = SkippingClock()
    stage, errors = Stage(clock, Mount(jitter=0.1), -90.0, np.random.default_rng(1)), []
    stage.move_to(90)
    for _ in range(400):
        clock.sleep(0.037)
        errors.append(stage.horn_angle(clock.now()) - stage.position)
    assert np.std(errors) == pytest.approx(0.1 * math.sqrt(2 / 3), rel=0.2)
    for halt in (stage.brake, stage.stop):
        halt()
        assert stage.horn_angle(clock.now()) - stage.position == pytest.approx(errors[-1])


def test_the_keys_reach_the_truth_and_leave_the_noise_alone(dry_bench):
    keys = ("sim.room.stray_paths=-30dB", "sim.room.gain_wander=3%", "sim.room.angle_jitter=0.1")
    clean, paths, wander, jitter = benches = [dry_bench(*key).rack.bench for key in ((), *zip(keys))]
    for bench in benches:
        for role, generator in bench.generators.items():
            generator.on, generator.power, generator.frequency = True, bench.levels[role], PAPER.frequency
        bench.stages["rail"].move_to(5)
    dc, beat = clean.detector(9)[0][:2]
    assert wander.detector(9)[0][:2] == pytest.approx([dc, beat * wander.wander.gain(9)])
    for bench in (paths, wander, jitter):
        assert 1e-4 < abs(bench.detector(9)[0][1] / beat - 1) < 0.3
    assert len({bench.random.random() for bench in benches}) == 1


@pytest.mark.parametrize("seed", [None, 4])
def test_a_resumed_dry_run_meets_the_same_room(dry_bench, tmp_path, seed):
    key = "sim.room.stray_paths=-20dB"
    bench = dry_bench(key, "sim.faults=['rail:stall@3s']", seed=seed)
    with pytest.raises(InstrumentError):
        labctl.sweep(bench, -20, 20, 5, data=tmp_path)
    first = strays(bench.rack.bench.room, "signal")
    for source in (None, "paper"):
        with reopen_bench(labctl.load_run("last", tmp_path), source) as again:
            assert (strays(again.rack.bench.room, "signal") == first).all()
    assert (strays(dry_bench(key, seed=seed and 5).rack.bench.room, "signal") != first).all()

import errno
import itertools
import os

import pytest
from benches import radiating

import labctl
from labctl.runs.sweep_data import columns


def sweep_with(dry_bench, tmp_path, *faults, more=()):
    quick = [f"instruments.{role}.timeout=0.2s" for role in ("lo", "rail", "digitizer")]
    bench = dry_bench(f"sim.faults={list(faults)}", *quick, *more)
    try:
        return bench, labctl.sweep(bench, -5, 5, 11, data=tmp_path), None
    except labctl.LabctlError as error:
        return bench, labctl.load_run("last", tmp_path), error


def test_a_lost_reply_is_asked_for_again_and_recorded(dry_bench, tmp_path):
    _, run, error = sweep_with(dry_bench, tmp_path, "digitizer:timeout@4")
    assert (error, run.points) == (None, 11)
    [warning] = run.warnings
    assert "digitizer: no reply" in warning


@pytest.mark.parametrize("second", [0.7, 4])  # while the beat is looked for, and between the points
def test_a_lost_lock_suspends_the_sweep_and_no_dark_point_is_kept(dry_bench, tmp_path, second):
    unlocked = ["sim.flaws.reference_offset=1e-6"]
    bench, run, error = sweep_with(dry_bench, tmp_path, f"coupling:unlock@{second}", more=unlocked)
    assert (error, run.points) == (None, 11)
    assert any("coupling: is not locked" in warning for warning in run.warnings)
    assert columns(run)["snr_db"].min() > 35
    assert all(laser.locked for laser in bench.rack.bench.lasers.values())


@pytest.mark.parametrize("fault", ["rail:stall@4", "rail:reset@4", "lo:reset@4", "digitizer:dead@4"])
def test_a_lasting_fault_ends_safe_and_names_the_instrument(dry_bench, tmp_path, fault):
    bench, run, error = sweep_with(dry_bench, tmp_path, fault)
    assert isinstance(error, labctl.InstrumentError)
    assert str(error).startswith(fault.partition(":")[0] + ": ")
    assert radiating(bench) == []
    assert run.status == "failed"
    assert 0 < run.points < 11
    assert f"{run.points} points are kept" in error.__notes__[-1]


def test_a_dead_generator_is_reported_and_the_other_is_switched_off(dry_bench, tmp_path):
    bench, _, error = sweep_with(dry_bench, tmp_path, "lo:dead@4")
    assert radiating(bench) == ["lo"]
    assert any(note.startswith("NOT SAFE: lo. Switch its output off by hand") for note in error.__notes__)


def test_clipping_is_taken_again(dry_bench, tmp_path):
    _, run, error = sweep_with(dry_bench, tmp_path, "digitizer:clip@4")
    assert error is None
    assert not columns(run)["flagged"].any()
    assert columns(run)["dc_v"].max() < 2


def test_a_disk_that_fills_in_mid_line_keeps_the_finished_points(dry_bench, tmp_path, monkeypatch):
    bench, syncs = dry_bench(), iter(range(16))

    def fsync(descriptor):
        if next(syncs, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(labctl.StorageError, match="Free some space"):
        labctl.sweep(bench, -5, 5, 11, data=tmp_path)
    monkeypatch.undo()
    assert radiating(bench) == []
    assert 0 < labctl.load_run("last", tmp_path).points < 11
    assert labctl.resume("last", data=tmp_path).points == 11


@pytest.mark.parametrize("fault", ["rail:stall@3s", "disk:full@3s"])
def test_a_fault_from_the_command_line_exits_with_3(labctl, fault):
    result = labctl(
        "sweep", "--sim", "--start", -5, "--stop", 5, "--points", 11, "--fault", fault, exit_code=3
    )
    assert "labctl resume" in result.stderr
    assert result.stdout == ""


def test_an_unknown_fault_lists_the_known_ones(labctl):
    assert "stall" in labctl("sweep", "--sim", "--fault", "rail:fire", exit_code=2).stderr


@pytest.mark.parametrize(
    "long", [["averages=40"], ["window=7s", "driver=srs-sr860"]], ids=["many captures", "one long window"]
)
def test_a_lock_that_is_lost_and_returns_within_one_point_is_noticed(dry_bench, tmp_path, long):
    settings = (f"instruments.digitizer.{setting}" for setting in [*long, "beat_tolerance=0Hz"])
    bench = dry_bench(*settings, "signal.beat_frequency=2kHz")
    bench.rack.servers["digitizer"].emulator.latency = 0.04  # so that 40 captures outlast a lost lock
    points = itertools.count(-3)  # the noise floor comes first

    def unlock_in_the_second_point(name, document):
        is_point = name == "event" and {"digitizer_amplitude", "point"} <= document["data"].keys()
        if is_point and next(points) == 0:
            bench.rack.inject(f"coupling:unlock@{bench.clock.now() + 1.2:.3f}")

    run = labctl.sweep(bench, -1, 1, 2, data=tmp_path, callbacks=[unlock_in_the_second_point])
    first, second = columns(run)["amplitude_v"]
    assert second == pytest.approx(first, rel=0.01)
    [warning] = run.warnings
    assert "coupling: is not locked" in warning


def test_a_silent_instrument_ends_a_long_point_at_once(dry_bench, tmp_path, wire):
    long = ["instruments.digitizer.averages=30", "instruments.probe.timeout=0.1s"]
    bench, _, error = sweep_with(dry_bench, tmp_path, "probe:dead@1.5", more=long)
    assert str(error).startswith("probe: ")
    assert radiating(bench) == []
    assert wire().count("(param-ref 'laser1:emission)") < 20


def test_a_closed_error_stream_does_not_end_the_run(spawn, tmp_path):
    sweep = spawn(
        "sweep", "--sim", "--start", -5, "--stop", 5, "--points", 11, "--fault", "digitizer:garbage@3"
    )
    sweep.stderr.close()
    assert sweep.wait(60) == 0
    assert labctl.load_run("last", tmp_path / "runs").status == "complete"


def test_a_horn_at_the_edge_of_an_arc_or_inside_it_can_leave(dry_bench, tmp_path):
    arc = "instruments.rail.keep_out=[['37deg', '70deg']]"
    assert labctl.sweep(dry_bench(arc), 30, 37, 2, repeats=2, data=tmp_path).points == 4
    rail = dry_bench(arc, "lo.angle=40deg").rail
    with pytest.raises(labctl.InputError, match="keep_out"):
        rail.move(80)
    rail.move(30)
    assert rail.position == pytest.approx(30, abs=1e-3)


def test_a_tune_up_that_fails_puts_the_levels_back(dry_bench, tmp_path):
    bench = dry_bench("instruments.digitizer.timeout=0.1s", "sim.faults=['digitizer:dead@3']")
    with pytest.raises(labctl.InstrumentError):
        labctl.tune(bench, "lo", angle=0, data=tmp_path)
    assert labctl.load_run("last", tmp_path).table()["lo_level_dbm"][-1] != -17
    assert [(g.on, g.power) for g in bench.rack.bench.generators.values()] == [(False, -17), (False, -20)]


def test_a_warning_of_check_is_kept_with_the_run(dry_bench, tmp_path):
    run = labctl.sweep(dry_bench("instruments.rail.driver=newport-esp"), 0, 1, 2, data=tmp_path)
    assert [warning for warning in run.warnings if warning.startswith("rail: ") and "home" in warning]

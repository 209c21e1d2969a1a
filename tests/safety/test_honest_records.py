"""A run's points, settings and marks say what really happened, in our plans and in guarded stock ones."""

import numpy as np
import pytest
from benches import after_point, beat_on, level_scan, radiating, run_until_paused
from bluesky import plan_stubs as bps
from bluesky import plans as bp
from foreign_devices import Cable, foreign_devices

import labctl
from labctl.plans import angle_sweep, guarded
from labctl.runs.sweep_data import columns


@pytest.fixture(autouse=True)
def stored(engine, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    engine.subscribe(labctl.RunWriter())


def test_a_stock_scan_waits_for_a_lost_lock_with_rf_off(dry_bench, engine):
    bench, while_waiting = dry_bench(), []
    recover = bench.coupling.recover
    bench.coupling.recover = lambda: while_waiting.append(radiating(bench)) or recover()
    engine(guarded(bench, level_scan(bench)), after_point(2, bench.rack.bench.lasers["coupling"].lose_lock))
    run = labctl.load_run()
    amplitudes = run.table()["digitizer_amplitude"]
    assert 20 * np.log10(amplitudes / amplitudes[0]) == pytest.approx(range(5), abs=0.2)
    assert while_waiting == [[]]
    assert list(run.table()["bench_fault"]) == [""] * 5
    assert "coupling: is not locked" in run.warnings[0]
    assert run.settings["lo"] == {"frequency": (6.9458e9, "Hz"), "power": (-17, "dBm"), "output": (True, "")}


def test_a_fault_that_lasts_flags_each_point_of_a_stock_scan(dry_bench, engine):
    bench = dry_bench()

    def plan():
        yield from bps.mv(bench.coupling.lock_enabled, False)
        yield from level_scan(bench, 3)

    engine(guarded(bench, plan()))
    run = labctl.load_run()
    assert ["not locked" in fault for fault in run.table()["bench_fault"]] == [True] * 3
    assert len(run.warnings) == 2
    assert run.bench_seconds < 60


def test_a_stock_scan_may_declare_its_stream(dry_bench, engine, monkeypatch):
    monkeypatch.setenv("BLUESKY_PREDECLARE", "1")
    bench = dry_bench()
    engine(guarded(bench, bp.count([bench.digitizer], 2)))
    assert labctl.load_run().points == 2


def test_a_stock_scan_tells_of_a_level_that_was_changed_behind_it(dry_bench, engine):
    bench = dry_bench()
    engine(guarded(bench, level_scan(bench)), after_point(2, lambda: bench.lo.power.put(-19)))
    [warning] = labctl.load_run().warnings
    assert "lo.power was changed from -17 dBm to -19 dBm" in warning


@pytest.mark.parametrize("staged", [False, True])
def test_a_reset_between_a_plans_settings_and_its_run_flags_the_points(dry_bench, engine, staged):
    bench = dry_bench()

    def plan():
        yield from beat_on(bench)
        bench.rack.inject("signal:reset")
        yield from bp.count([bench.digitizer, bench.signal] if staged else [bench.digitizer], 2)

    engine(guarded(bench, plan()))
    run = labctl.load_run()
    assert ["signal: output reads off" in fault for fault in run.table()["bench_fault"]] == [True] * 2
    assert run.settings["signal"]["frequency"] == (1e9, "Hz")


def test_staging_a_generator_within_a_run_does_not_hide_a_reset(dry_bench, engine):
    bench = dry_bench()

    def plan():
        yield from beat_on(bench)
        yield from bps.open_run()
        yield from bps.stage(bench.signal)
        yield from bps.trigger_and_read([bench.digitizer])
        bench.rack.inject("signal:reset")
        yield from bps.trigger_and_read([bench.digitizer])
        yield from bps.close_run()

    engine(guarded(bench, plan()))
    assert [bool(fault) for fault in labctl.load_run().table()["bench_fault"]] == [False, True]


def test_a_stock_scan_tells_of_a_reset_that_came_before_its_plan(dry_bench, engine):
    bench = dry_bench()
    bench.signal.power.put(-24)
    bench.rack.inject("signal:reset")
    engine(guarded(bench, bp.count([bench.digitizer])))
    run = labctl.load_run()
    [warning] = run.warnings
    assert "signal.power was last set to -24 dBm, but reads -20 dBm" in warning
    assert (run.settings["signal"]["power"], list(run.table()["bench_fault"])) == ((-20, "dBm"), [""])


def test_a_stock_scan_tells_of_a_users_generator_that_went_off_before_its_run(dry_bench, engine):
    cable = Cable()
    bench = dry_bench(devices=foreign_devices(cable, ["signal"]))
    cable.simulated = bench.rack.bench

    def plan():
        yield from beat_on(bench)
        cable.simulated.generators["signal"].on = False
        yield from bp.count([bench.digitizer])

    engine(guarded(bench, plan()))
    [warning] = labctl.load_run().warnings
    assert "signal.output was changed from on to off" in warning


CHANGES = {
    "signal.power": lambda bench: bench.signal.power.put(-26),
    "lo.frequency": lambda bench: bench.lo.frequency.put(7e9),
    "digitizer.window": lambda bench: bench.digitizer.window.put(9e-3),
    "digitizer.averages": lambda bench: bench.digitizer.averages.put(9),
}


@pytest.mark.parametrize("when", ["pause", "callback"])
@pytest.mark.parametrize("name", CHANGES)
def test_our_plans_put_back_a_setting_that_changes_in_mid_run(dry_bench, engine, name, when):
    bench = dry_bench()
    plan = angle_sweep(bench, -0.2, 0.2, 5)
    if when == "pause":
        run_until_paused(engine, plan, 2)
        CHANGES[name](bench)
        engine.resume()
    else:
        engine(plan, after_point(2, lambda: CHANGES[name](bench)))
    run = labctl.load_run()
    table = columns(run)
    assert table["amplitude_v"] == pytest.approx([table["amplitude_v"][0]] * 5, rel=0.03)
    assert np.ptp(table["sigma_v"]) < 0.6 * table["sigma_v"].max()
    assert [warning for warning in run.warnings if warning.startswith(f"{name} was changed")]


def test_a_level_set_before_a_sweep_is_not_overridden_in_silence(dry_bench):
    bench = dry_bench()
    bench.signal.power.put(-26)
    [warning] = labctl.sweep(bench, -1, 1, 2).warnings
    assert "signal.power had been set to -26 dBm" in warning
    assert labctl.sweep(bench, -1, 1, 2).warnings == []


def test_a_window_set_on_the_device_is_recorded_and_returns_with_a_resume(dry_bench, engine):
    bench = dry_bench()
    bench.digitizer.window.put(4e-3)
    bench.digitizer.averages.put(np.int64(2))
    run_until_paused(engine, angle_sweep(bench, -2, 2, 4), 2)
    engine.abort()
    with pytest.raises(labctl.InputError, match=r"window was 0\.004 s and is 0\.001 s"):
        labctl.resume("last", dry_bench())
    run = labctl.resume("last")
    assert (run.bench.instruments.digitizer.window, run.bench.instruments.digitizer.averages) == (4e-3, 2)
    assert np.ptp(columns(run)["sigma_v"]) < 0.4 * columns(run)["sigma_v"].max()


def test_a_lock_that_returns_during_the_capture_after_a_long_move_is_noticed(dry_bench):
    bench = dry_bench()
    capture, laser = bench.digitizer._capture, bench.rack.bench.lasers["coupling"]

    def capture_then_relock():
        taken = capture()
        bench.clock.sleep(30 * (not laser.locked))
        return taken

    bench.digitizer._capture = capture_then_relock
    bench.rail.subscribe(lambda value, **about: value > 5 and laser.lose_lock(), "readback", run=False)
    run = labctl.sweep(bench, -6, 6, 2)
    assert columns(run)["snr_db"].min() > 35


@pytest.mark.parametrize("key", ["simulated", "mode", "fields", "bench", "angles", "labctl"])
def test_md_cannot_replace_what_labctl_writes(dry_bench, key, caplog):
    run = labctl.sweep(dry_bench(), -2, 2, 3, md={key: False, "cell": "7"})
    assert (run.metadata["user_md"], run.metadata["cell"]) == ({key: False}, "7")
    assert (run.simulated, run.record.mode, len(run.patterns()[0].value)) == (True, "step", 3)


def test_md_may_name_a_sweep_and_use_keys_that_this_run_does_not(dry_bench):
    run = labctl.sweep(dry_bench(), -2, 2, 3, md={"plan_name": "cell 7", "calibration": "by hand"})
    assert (run.plan, run.metadata["calibration"], run.record.calibration) == ("cell 7", "by hand", None)


@pytest.mark.parametrize("md", [{"a.b": 1}, {"cell": {"V/m": 1}}, {"uid": "x"}, {"owner": 7}, {3: 1}])
def test_md_that_bluesky_cannot_store_is_refused_up_front(dry_bench, md, wire):
    with pytest.raises(labctl.InputError, match="md: "):
        labctl.sweep(dry_bench(), -2, 2, 3, md=md)
    assert (wire(), labctl.list_runs()) == ([], [])


@pytest.mark.parametrize(
    "plan", [lambda bench: angle_sweep(bench, -2, 2, 3), lambda b: guarded(b, level_scan(b))]
)
def test_a_keyword_of_the_run_engine_cannot_unmark_a_dry_run(dry_bench, engine, plan):
    with pytest.raises(labctl.InputError, match=r"RE.* was given simulated"):
        engine(plan(dry_bench()), simulated=False)
    run = labctl.load_run()
    assert (run.simulated, run.status, run.points) == (True, "failed", 0)


def test_scan_ids_count_up_within_a_data_folder(dry_bench):
    runs = [labctl.sweep(dry_bench(), -1, 1, 2) for _ in range(3)]
    assert [run.metadata["scan_id"] for run in runs] == [1, 2, 3]

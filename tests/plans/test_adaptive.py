import threading

import numpy as np
import pytest
from bench_time import ANGLE, dry_run
from bluesky.simulators import check_limits
from bluesky.utils import RunEngineInterrupted

import labctl
from labctl.acquisition.engine import execute
from labctl.analysis.fitting.next_angles import Arc
from labctl.plans.sweeps import planner
from labctl.plans.sweeps.adaptive import adapt, adaptive_sweep
from labctl.plans.sweeps.preparation import Earlier
from labctl.runs.storage.writer import AppendingWriter
from labctl.runs.sweep_data import columns

SHORT = "instruments.digitizer.window=0.1ms"


@pytest.fixture
def sweep(tmp_path):
    def run(bench, *arguments, callbacks=(), **keywords):
        plan = adaptive_sweep(bench, *arguments, **keywords)
        return execute(bench, plan, labctl.RunWriter(tmp_path / "runs"), callbacks=callbacks)

    return run


def test_gaps_are_filled_widest_first():
    assert Arc(-1, 1).in_gaps([-1, 0.5, 1], 2) == pytest.approx([-0.5, 0], abs=1e-3)
    assert np.diff(np.sin(np.radians(Arc(-60, 60).even(5)))) == pytest.approx(np.sqrt(3) / 4, abs=1e-4)


def test_120_points_find_a_narrow_beam_and_beat_361_even_ones():
    with dry_run(adaptive_sweep, 120, segments=32, angle=-33.3) as (_, run):
        result, data = labctl.fit(run), columns(run)
    angle = result.parameters[ANGLE]
    assert result.verdict == "consistent"
    assert angle.value == pytest.approx(-33.3, abs=4 * angle.sigma)
    assert list(data["point"]) == list(range(120))
    assert (np.abs(data["lo_angle_deg"] + 33.3) > 8).sum() > 30
    # No fit of an even sweep can do better than this, even with all else known.
    even = np.linspace(-60, 60, 361)
    slopes = (result.predict(even + 1e-4) - result.predict(even - 1e-4)) / 2e-4
    assert angle.sigma_noise < np.median(data["sigma_v"]) / np.linalg.norm(slopes)


def test_it_stops_at_its_target_and_comes_from_one_side(dry_bench, sweep):
    bench = dry_bench(SHORT, "sim.signal.angle=10deg", "sim.flaws.backlash=0.5deg")
    stage, lags = bench.rack.bench.stages["rail"], []
    waveform = bench.rack.bench.waveform

    def watched(middle, *arguments):
        lags.append((stage.horn_angle(middle) - stage.position, stage.moving))
        return waveform(middle, *arguments)

    bench.rack.bench.waveform = watched
    run = sweep(bench, 40, -20, 60, target=0.04)
    assert 20 < run.points < 50
    assert 0.03 < labctl.fit(run).parameters[ANGLE].sigma_noise <= 0.04
    assert np.array(lags) == pytest.approx(np.tile([0.5, 0], (len(lags), 1)))
    assert run.warnings == []


def test_without_a_beam_it_covers_the_arc_evenly_and_says_so(dry_bench, sweep):
    run = sweep(dry_bench(SHORT, "cell.length=1mm"), -10, 10, 29, target=0.1)
    assert np.diff(np.sort(columns(run)["lo_angle_deg"])) == pytest.approx(20 / 28, rel=0.03)
    assert "target of 0.1 deg was not reached" in run.warnings[-1]


def test_too_few_points_to_find_the_beam_are_named(dry_bench, sweep):
    run = sweep(dry_bench(SHORT, "cell.segments=32"), -60, 60, 4)
    assert run.points == 4
    assert "which needs 40" in run.warnings[-1]


def test_a_lost_lock_a_stall_and_a_resume_lose_no_point(dry_bench, tmp_path):
    bench, writer = dry_bench(SHORT), labctl.RunWriter(tmp_path)
    faults = {7: "coupling:unlock", 17: "rail:stall"}

    def inject(name, document):
        if name == "event" and document["seq_num"] in faults:
            bench.rack.inject(faults[document["seq_num"]])

    with pytest.raises(labctl.InstrumentError, match="stall"):
        execute(bench, adaptive_sweep(bench, -12, 12, 22), writer, callbacks=[inject])
    first, bench = labctl.load_run(writer.folder), dry_bench(SHORT, seed=2)
    assert "not locked" in first.warnings[0]
    earlier = Earlier({name: column.tolist() for name, column in columns(first).items()})
    plan = adapt(bench, earlier, {}, **first.metadata["plan_args"])
    run = execute(bench, plan, AppendingWriter(first.folder))
    data = columns(run)
    assert list(data["point"]) == list(range(22))
    assert data["lo_angle_deg"][:15] == pytest.approx(Arc(-12, 12).even(15), abs=1e-3)
    assert labctl.fit(run).verdict == "consistent"


@pytest.mark.parametrize("command", ["read", "save"])
def test_a_pause_with_the_horn_on_its_way_moves_no_point(dry_bench, engine, tmp_path, command):
    bench, writer = dry_bench(SHORT), labctl.RunWriter(tmp_path)
    engine.subscribe(writer)

    def hook(message):
        if message.command == command and 0.9 < bench.rack.bench.stages["rail"].target < 1.1:
            engine.msg_hook = None
            thread = threading.Thread(target=engine.request_pause)
            thread.start()
            thread.join(0.02)

    engine.msg_hook = hook
    with pytest.raises(RunEngineInterrupted):
        engine(adaptive_sweep(bench, -1, 2, 4))
    engine.resume()
    data = columns(labctl.load_run(writer.folder))
    assert data["lo_angle_deg"] == pytest.approx([-1, 0, 1, 2], abs=1e-2)
    assert data["snr_db"].min() > 30


def test_a_fit_does_not_hold_up_a_pause(dry_bench, engine, monkeypatch):
    paused, fit_pattern = threading.Event(), planner.fit_pattern

    def fit_until_paused(*arguments, **keywords):
        if not paused.is_set():
            engine.request_pause()
            assert paused.wait(60)
        return fit_pattern(*arguments, **keywords)

    monkeypatch.setattr(planner, "fit_pattern", fit_until_paused)
    with pytest.raises(RunEngineInterrupted):
        engine(adaptive_sweep(dry_bench(SHORT), -12, 12, 16))
    paused.set()
    engine.resume()
    assert engine.documents[-1][1]["num_events"]["primary"] == 16


@pytest.mark.parametrize("target", [0, float("nan")])
def test_a_bad_target_is_refused(dry_bench, sweep, target):
    with pytest.raises(labctl.InputError, match="target"):
        sweep(dry_bench(), target=target)


def test_listing_it_moves_nothing(dry_bench, engine):
    bench = dry_bench()
    check_limits(adaptive_sweep(bench))
    assert bench.rack.rail_travel == 0

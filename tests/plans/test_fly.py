import threading

import event_model
import numpy as np
import pytest
from benches import ANALYSERS
from bluesky.simulators import check_limits
from bluesky.utils import RunEngineInterrupted
from hypothesis import given
from hypothesis import strategies as st
from ophyd import SoftPositioner

import labctl
from labctl.acquisition.engine import execute
from labctl.devices.registry import driver_names
from labctl.devices.roles.stage_state import Fix
from labctl.plans.sweeps.fly import fly_sweep, fly_through
from labctl.plans.sweeps.moving_capture import locate
from labctl.plans.sweeps.preparation import Earlier
from labctl.runs.storage.writer import AppendingWriter
from labctl.runs.sweep_data import all_columns
from labctl.sim.emulator import emulator_for
from labctl.sim.stage import Move

DRIVERS = [
    (role, name)
    for role in ("rail", "digitizer")
    for name in driver_names(role)
    if emulator_for(name) and name not in ANALYSERS
]


@pytest.fixture
def quick_bench(dry_bench):
    return lambda *overrides: dry_bench("instruments.digitizer.window=0.1ms", *overrides)


class Witness:
    """Notes where the simulated horn really was for each record, and whether RF and the lock were on."""

    def __init__(self, bench):
        truth, self.seen = bench.rack.bench, []
        detector = truth.detector

        def watched(time):
            well = all(g.on for g in truth.generators.values()) and truth.lasers["coupling"].locked
            self.seen.append((time, truth.stages["rail"].horn_angle(time), well))
            return detector(time)

        truth.detector = watched

    def check(self, run, lag=0.0):
        """Every point is there once, near its angle, and within its stated uncertainty of the truth."""
        data, angles = all_columns(run), np.array(run.metadata["angles"])
        assert list(data["point"]) == list(range(angles.size))
        assert np.abs(data["lo_angle_deg"] - angles).max() <= abs(angles[1] - angles[0])
        assert not data["flagged"].any()
        times, horn, well = np.transpose(self.seen)
        nearest = np.abs(times - data["time_s"][:, None]).argmin(axis=1)
        assert well[nearest].all()
        errors = np.abs(data["lo_angle_deg"] + lag - horn[nearest])
        assert (errors <= data["angle_uncertainty_deg"] + data["smear_deg"] / 2 + 0.01).all()
        assert data["smear_deg"].max() <= run.metadata["smear_bound_deg"]
        return data


@pytest.fixture
def fly(tmp_path):
    def run(bench, *arguments, waveforms=False, **keywords):
        plan = fly_sweep(bench, *arguments, **keywords)
        return execute(bench, plan, labctl.RunWriter(tmp_path / "runs"), waveforms=waveforms)

    return run


def is_safe(bench):
    truth = bench.rack.bench
    return not truth.stages["rail"].moving and not any(g.on for g in truth.generators.values())


@given(
    st.floats(-0.2, 1.5),
    st.floats(0.01, 0.5),
    st.floats(0, 1),
    st.sampled_from([-8.0, 8.0]),
    st.tuples(st.floats(-1, 1), st.floats(-1, 1)),
)
def test_the_bound_on_an_angle_holds_on_ramps_too(first, apart, share, end, slips):
    move, doubt = Move(0.0, 0.0, end, speed=10.0, acceleration=30.0), 0.002
    before, after = (
        Fix(time, doubt, move.position(time + slip * doubt), True)
        for time, slip in zip((first, first + apart + 2 * doubt), slips, strict=True)
    )
    moment = first + doubt + share * apart
    angle, bound = locate(before, after, moment, 10.0)
    assert abs(angle - move.position(moment)) <= bound + 1e-9


@pytest.mark.parametrize(("role", "driver"), DRIVERS)
def test_every_driver_flies(dry_bench, fly, role, driver):
    bench = dry_bench(f"instruments.{role}.driver={driver}", "sim.flaws.backlash=0.5deg")
    witness = Witness(bench)
    data = witness.check(fly(bench, 4, -4, 6), lag=0.5)
    assert data["speed_deg_per_s"].min() > 3
    assert is_safe(bench)


def test_a_narrow_beam_fits_true(dry_bench, fly):
    run = fly(dry_bench("cell.segments=32", "sim.signal.angle=3deg"), -4, 10, 29, waveforms=True)
    result = labctl.fit(run)
    assert result.verdict == "consistent"
    for name, true in (("signal_angle_deg", 3), ("pitch_m", run.bench.receiver().cell.pitch)):
        assert result.parameters[name].value == pytest.approx(true, abs=4 * result.parameters[name].sigma)
    assert np.ptp(run.waveform(14)) > 2 * np.ptp(run.waveform(0))


def test_it_slows_down_for_a_slower_bench(quick_bench, fly):
    bench = quick_bench()
    bench.rack.servers["lo"].emulator.latency = 0.15
    witness = Witness(bench)
    data = witness.check(fly(bench, -5, 5, 11))
    assert data["speed_deg_per_s"].max() < 5
    assert np.ptp(np.diff(data["time_s"])) < 0.1  # in one flight


@pytest.mark.parametrize("setting", ["window=40ms", "averages=3"])
def test_the_smear_sets_the_speed(dry_bench, fly, setting):
    bench = dry_bench(f"instruments.digitizer.{setting}", "signal.beat_frequency=2kHz")
    witness = Witness(bench)
    data = witness.check(fly(bench, -1, 1, 4, smear=0.2))
    assert data["smear_deg"].min() > 0.1


def test_where_flying_would_be_slower_it_steps_and_says_so(quick_bench, fly):
    run = fly(quick_bench(), -5, 5, 3, smear=0.001)
    assert list(run.table()["speed_deg_per_s"]) == [0, 0, 0]
    assert "stops at each angle" in run.warnings[0]


def test_it_makes_do_between_tight_limits(quick_bench, fly):
    keys = ("min_angle=-4deg", "keep_out=[[4,20]]", "approach=0deg")
    bench = quick_bench(*(f"instruments.rail.{key}" for key in keys))
    witness = Witness(bench)
    data = witness.check(fly(bench, -4, 4, 9))
    assert data["angle_uncertainty_deg"].max() < 0.04
    assert (data["speed_deg_per_s"] > 9).sum() >= 6
    assert max(abs(angle) for _, angle, _ in witness.seen) < 4.001


def test_a_ramp_longer_than_the_controller_tells_leaves_no_wrong_angle(quick_bench, fly):
    bench = quick_bench()
    bench.rail.connect()
    bench.rack.bench.stages["rail"].acceleration = 8.0
    witness = Witness(bench)
    assert witness.check(fly(bench, -5, 5, 11))["angle_uncertainty_deg"].max() < 0.1


def inject_after(bench, fault, point):
    def callback(name, document):
        if name == "event" and document["seq_num"] == point:
            bench.rack.inject(fault)

    return callback


@pytest.mark.parametrize("fault", ["coupling:unlock", "digitizer:clip", "digitizer:drop"])
def test_trouble_in_flight_leaves_no_wrong_point_and_no_gap(quick_bench, tmp_path, fault):
    bench = quick_bench()
    witness = Witness(bench)
    callbacks = [inject_after(bench, fault, 6)]
    run = execute(bench, fly_sweep(bench, -5, 5, 11), labctl.RunWriter(tmp_path), callbacks=callbacks)
    assert witness.check(run)["snr_db"].min() > 30


def test_a_stall_ends_it_safely_and_it_goes_on_from_there(quick_bench, tmp_path):
    bench, writer = quick_bench(), labctl.RunWriter(tmp_path)
    with pytest.raises(labctl.InstrumentError, match="stall"):
        execute(bench, fly_sweep(bench, -5, 5, 11), writer, callbacks=[inject_after(bench, "rail:stall", 6)])
    assert is_safe(bench)
    first = labctl.load_run(writer.folder)
    assert first.points == 6
    bench, earlier = quick_bench(), Earlier(all_columns(first), rechecks=[(5, 0.0)])
    plan = fly_through(bench, earlier, {}, **first.metadata["plan_args"])
    run = execute(bench, plan, AppendingWriter(first.folder))
    assert all_columns(run)["lo_angle_deg"] == pytest.approx(np.linspace(-5, 5, 11), abs=0.5)
    assert run.warnings == []


def pause_after_point(engine, point, messages):
    """Pause at once, so many messages after that point has been stored."""
    seen = []

    def hook(message):
        stored = sum(name == "event" and doc["seq_num"] >= point for name, doc in engine.documents)
        seen.extend([message] * bool(stored))
        if len(seen) == messages:
            engine.msg_hook = None
            thread = threading.Thread(target=engine.request_pause)
            thread.start()
            thread.join(0.02)

    engine.msg_hook = hook


@pytest.mark.parametrize("messages", [5, 13])
def test_a_pause_stops_the_rail_and_loses_nothing(quick_bench, engine, tmp_path, messages):
    bench, writer = quick_bench("sim.flaws.backlash=0.5deg"), labctl.RunWriter(tmp_path)
    witness = Witness(bench)
    engine.subscribe(writer)
    pause_after_point(engine, 6, messages)
    with pytest.raises(RunEngineInterrupted):
        engine(fly_sweep(bench, -4, 4, 9))
    assert is_safe(bench)
    bench.rail.move(20)  # so that the backlash lies on the other side
    engine.resume()
    witness.check(labctl.load_run(writer.folder))
    for name, document in engine.documents:
        event_model.schema_validators[event_model.DocumentNames(name)].validate(document)


@pytest.mark.parametrize(
    ("start", "keywords", "message"),
    [
        (-90, {}, "run-up"),
        (-60, {"speed": 11}, r"at most instruments\.rail\.speed"),
        (-60, {"smear": 0}, "smear: 0"),
    ],
)
def test_bad_input_is_refused_before_a_run_begins(dry_bench, fly, tmp_path, start, keywords, message):
    with pytest.raises(labctl.InputError, match=message):
        fly(dry_bench(), start, 60, **keywords)
    assert not (tmp_path / "runs").exists()


def test_a_foreign_rail_is_refused(dry_bench, fly):
    with pytest.raises(labctl.InputError, match=r"theta.*cannot fly.*--mode step"):
        fly(dry_bench(devices={"rail": SoftPositioner(name="theta", init_pos=0.0)}))


def test_listing_it_moves_nothing(dry_bench, engine):
    bench = dry_bench()
    check_limits(fly_sweep(bench))
    assert bench.rack.rail_travel == 0

"""What every rail must do, whatever its driver."""

import builtins
import contextlib
import threading

import numpy as np
import pytest
from bluesky.plans import scan
from bluesky.utils import RunEngineInterrupted
from hypothesis import given, settings
from hypothesis import strategies as st
from spoiling import SpoilingLink

import labctl
from labctl.devices.registry import driver_for, driver_names
from labctl.plans import guarded
from labctl.sim.emulator import emulator_for

every_driver = pytest.mark.parametrize("driver", driver_names("rail"))
motorized = pytest.mark.parametrize("driver", [name for name in driver_names("rail") if emulator_for(name)])
GEARED = {"gear_ratio": -2.0, "zero_offset": 30.0}
# Where the driver sets the acceleration, it gets that of the other emulated stages.
BRISK = {"thorlabs-apt": {"options.acceleration": 200}}


@pytest.fixture
def rail_bench(dry_bench, driver, monkeypatch, capsys):
    """A bench with this driver. Where it has no emulator, a stand-in for the user obeys its prompts."""

    def open_one(*overrides, role="rail", **keys):
        keys |= BRISK.get(driver, {})
        overrides = (*overrides, *(f"instruments.{role}.{key}={value}" for key, value in keys.items()))
        if emulator_for(driver):
            return dry_bench(f"instruments.{role}.driver={driver}", *overrides)
        bench = dry_bench(f"instruments.{role}.driver=zaber", *overrides)
        setattr(bench, role, driver_for(role, driver)("", name=role, clock=bench.clock, **keys))

        def obey():
            angle = float(capsys.readouterr().err.split(f"Turn {role} to ")[-1].split()[0])
            stage = stage_of(bench, role)
            stage.move_to(stage.mount.zero_offset + stage.mount.gear_ratio * angle)
            bench.clock.sleep(30)
            return ""

        monkeypatch.setattr(builtins, "input", obey)
        return bench

    return open_one


def stage_of(bench, role="rail"):
    return bench.rack.bench.stages[role]


def horn(bench, role="rail"):
    return stage_of(bench, role).horn_angle(bench.clock.now())


@every_driver
def test_gear_and_offset_put_the_horn_at_the_angle(rail_bench):
    bench = rail_bench(**GEARED)
    for angle in (12.345, -40, 0):
        bench.rail.move(angle)
        assert stage_of(bench).position == pytest.approx(30 - 2 * angle, abs=1e-3)
        assert bench.rail.position == pytest.approx(angle, abs=1e-3)


@every_driver
def test_limits_and_arcs_stop_a_move_before_it_starts(rail_bench):
    bench = rail_bench(keep_out=[[10, 20]])
    bench.rail.move(1)
    stage_of(bench).move_to = lambda position: pytest.fail("the stage was told to move")
    for angle, message in [(91, "max_angle"), (float("nan"), "nan"), (15, "keep_out"), (30, "keep_out")]:
        with pytest.raises(labctl.InputError, match=message):
            bench.rail.move(angle)
        with pytest.raises(labctl.InputError, match=message if bench.rail.can_fly else "manual"):
            bench.rail.depart(angle, 5).wait()
    assert bench.rail.position == pytest.approx(1, abs=1e-3)
    assert not bench.rail.incidents


@every_driver
def test_it_runs_in_a_stock_scan(rail_bench, engine):
    bench = rail_bench()
    engine(scan([], bench.rail, -2, 2, 3))
    angles = [document["data"]["rail"] for name, document in engine.documents if name == "event"]
    assert angles == pytest.approx([-2, 0, 2], abs=1e-3)


@every_driver
def test_the_same_sweep_recovers_the_same_truth(rail_bench, tmp_path):
    bench = rail_bench("sim.signal.angle=12deg", "sim.cell.length=15cm", **GEARED)
    parameters = labctl.fit(labctl.sweep(bench, -20, 40, 25, data=tmp_path)).parameters
    for name, truth, precision in (("signal_angle_deg", 12, 0.05), ("length_m", 0.15, 1e-3)):
        assert parameters[name].sigma < precision
        assert parameters[name].value == pytest.approx(truth, abs=4 * parameters[name].sigma)


@every_driver
def test_it_can_carry_the_signal_horn(rail_bench, tmp_path):
    bench = rail_bench("signal.angle=7deg", "sim.signal.angle=0deg", role="signal_rail")
    [pattern] = labctl.sweep(bench, 0, 14, 3, data=tmp_path).patterns()
    assert horn(bench, "signal_rail") == pytest.approx(7, abs=1e-3)
    assert np.argmax(pattern.value) == 1


@motorized
def test_a_step_takes_little_more_than_its_motion_and_settling(rail_bench):
    bench = rail_bench()
    bench.rail.move(1)
    began, server, exchanges = bench.clock.now(), bench.rack.servers["rail"], []
    server.before_message = lambda: exchanges.append(stage_of(bench).moving)
    bench.rail.move(2)
    assert sum(exchanges) <= 2  # it sleeps through the move, ramps and all
    assert 0.35 < bench.clock.now() - began < 0.45  # on the bench's clock: 0.15 s of motion, 0.2 s to settle


@motorized
def test_fixes_follow_a_flight_and_the_next_step_has_its_own_speed(rail_bench):
    bench = rail_bench(**GEARED)
    rail, stage = bench.rail, stage_of(bench)
    rail.move(-5)
    rail.depart(5, 2).wait()
    fixes = []
    while (fix := rail.fix()).moving:
        assert 0 < fix.uncertainty < 0.01
        assert fix.angle == pytest.approx(stage.horn_angle(fix.time), abs=2 * fix.uncertainty + 1e-3)
        fixes.append(fix)
        bench.clock.sleep(0.5)
    assert (fixes[8].angle - fixes[1].angle) / (fixes[8].time - fixes[1].time) == pytest.approx(2, rel=0.01)
    rail.arrive().wait()
    assert horn(bench) == pytest.approx(5, abs=1e-3)
    rail.move(6)
    assert stage.speed == pytest.approx(20, rel=1e-3)


@motorized
def test_a_speed_that_it_cannot_do_is_refused(rail_bench):
    bench = rail_bench()
    for speed in (0, -1, float("nan"), float("inf"), 5000):
        with pytest.raises(labctl.LabctlError, match=r"instruments\.rail\.speed"):
            bench.rail.depart(5, speed).wait()
    assert stage_of(bench).target == 0


@motorized
def test_a_stop_really_stops_and_keeps_the_position(rail_bench):
    bench = rail_bench()
    bench.rail.depart(60, 10).wait()
    bench.clock.sleep(1)
    bench.rail.stop()
    assert not stage_of(bench).moving
    assert 10 < horn(bench) < 11
    assert bench.rail.position == pytest.approx(horn(bench), abs=1e-3)
    bench.rail.move(0)
    assert horn(bench) == pytest.approx(0, abs=1e-3)


@motorized
def test_a_stop_gets_through_a_dropped_connection(rail_bench):
    bench = rail_bench()
    bench.rail.depart(60, 1).wait()
    bench.rack.inject("rail:drop")
    bench.rail.stop()
    assert not stage_of(bench).moving


@motorized
def test_labctl_off_stops_a_move_that_a_dead_process_left(rail_bench, driver):
    bench = rail_bench()
    bench.rail.move(1)
    bench.rail.depart(60, 1).wait()
    bench.rail.close()
    with contextlib.closing(
        driver_for("rail", driver)(bench.rail.address, name="rail", clock=bench.clock)
    ) as later:
        later.make_safe()
        assert not stage_of(bench).moving
        assert later.position == pytest.approx(horn(bench), abs=1e-3)
    assert horn(bench) < 2


@motorized
def test_a_pause_stops_the_horn_and_resume_takes_it_on(rail_bench, engine, monkeypatch):
    bench = rail_bench()
    skip = bench.clock.sleep

    def pause_in_mid_move(seconds, wake=None):
        if wake and seconds > 1 and stage_of(bench).moving:
            monkeypatch.setattr(bench.clock, "sleep", skip)
            skip(0.5)
            threading.Thread(target=engine.request_pause).start()
            assert wake.wait(10)
        else:
            skip(seconds)

    monkeypatch.setattr(bench.clock, "sleep", pause_in_mid_move)
    with pytest.raises(RunEngineInterrupted):
        engine(guarded(bench, scan([], bench.rail, 0, 15, 2)))
    assert not stage_of(bench).moving
    assert 4 < horn(bench) < 7
    engine.resume()
    angles = [document["data"]["rail"] for name, document in engine.documents if name == "event"]
    assert angles == pytest.approx([0, 15], abs=1e-3)


@motorized
@pytest.mark.parametrize(("fault", "message"), [("stall", "stall"), ("reset", "homed"), ("unhomed", "homed")])
def test_a_fault_in_mid_move_is_named_and_stays_until_homing(rail_bench, fault, message):
    bench = rail_bench()
    rail = bench.rail
    rail.depart(60, 10).wait()
    bench.clock.sleep(1)
    bench.rack.inject(f"rail:{fault}")
    for action in (rail.fix, lambda: rail.arrive().wait(), lambda: rail.position, lambda: rail.move(0)):
        with pytest.raises(labctl.InstrumentError, match=f"rail: .*{message}.*labctl home"):
            action()
    rail.make_safe()
    assert [problem.fatal for problem in rail.problems()] == [True]
    assert horn(bench) == pytest.approx(10, abs=0.5)  # nothing has homed it unasked
    rail.home().wait()
    rail.move(3)
    assert horn(bench) == pytest.approx(3, abs=1e-3)


@motorized
def test_a_reset_behind_a_lost_reply_is_not_missed(rail_bench):
    bench = rail_bench(timeout="0.3s")
    bench.rail.move(10)
    bench.rack.inject("rail:reset")
    bench.rack.inject("rail:drop")
    with pytest.raises(labctl.InstrumentError, match="not homed"):
        bench.rail.move(20)
    assert horn(bench) == pytest.approx(10, abs=1e-3)


@motorized
def test_a_homing_that_was_stopped_counts_for_no_process(rail_bench, driver, monkeypatch):
    bench = rail_bench()
    bench.rail.move(60)
    waiting = threading.Event()
    with monkeypatch.context() as patch:
        patch.setattr(bench.clock, "sleep", lambda seconds, wake: waiting.set() or wake.wait(10))
        bench.rail.home()
        assert waiting.wait(10)
        patch.undo()
        bench.rail.stop(success=True)
    assert not stage_of(bench).moving
    bench.rail.close()
    with contextlib.closing(driver_for("rail", driver)(bench.rail.address, name="rail")) as later:
        assert "not homed" in later.fault.get()


@motorized
def test_a_move_that_never_ends_is_stopped_at_its_deadline(rail_bench):
    # Reported of another maker's stage: https://github.com/qpit/thorlabs_apt/issues/13
    bench = rail_bench()
    bench.rail.poll_seconds = 1
    stage, move_to = stage_of(bench), stage_of(bench).move_to
    stage.move_to = lambda position: (setattr(stage, "speed", 1e-3), move_to(position))
    with pytest.raises(labctl.InstrumentError, match="did not end in time"):
        bench.rail.move(1)
    assert not stage.moving
    bench.rail.depart(1, 10).wait()
    bench.clock.sleep(20)
    with pytest.raises(labctl.InstrumentError, match="did not end in time"):
        bench.rail.fix()


@motorized
def test_a_horn_that_was_moved_by_another_is_a_fault(rail_bench):
    bench = rail_bench()
    bench.rail.move(5)
    stage_of(bench).move_to(6)
    bench.clock.sleep(1)
    assert "stands at 6.000 deg, not at 5 deg" in bench.rail.fault.get()


@motorized
def test_a_wire_fault_in_mid_move_is_survived_and_recorded(rail_bench):
    bench = rail_bench(timeout="0.3s")
    for angle, fault in enumerate(["timeout", "late", "garbage", "drop"], start=1):
        bench.rail.depart(angle, 1).wait()
        bench.rack.inject(f"rail:{fault}")
        assert bench.rail.fix().moving
        bench.rail.arrive().wait()
        assert bench.rail.position == pytest.approx(angle, abs=1e-3)
        assert len(bench.rail.incidents) >= angle


@motorized
def test_a_dead_controller_is_named(rail_bench):
    bench = rail_bench("sim.faults=['rail:dead']", timeout="0.05s")
    with pytest.raises(labctl.InstrumentError, match=r"rail: .*instruments\.rail\.address"):
        bench.rail.move(1)


@motorized
def test_it_works_on_a_serial_port_and_survives_a_late_reply_there(rail_bench, driver, pseudo_terminal):
    bench = rail_bench(timeout="0.3s")
    port = pseudo_terminal(bench.rack.servers["rail"].port)
    with contextlib.closing(
        driver_for("rail", driver)(port, name="rail", clock=bench.clock, timeout=0.3)
    ) as rail:
        rail.move(4)
        bench.rack.inject("rail:late")
        rail.move(-4)
        assert rail.incidents
        assert (rail.position, horn(bench)) == pytest.approx((-4, -4), abs=1e-3)


class LastinglySpoiled(SpoilingLink):
    """Spoils all replies from message number `target` on."""

    def spoils(self, message):
        self.target -= 1
        return self.target < 0


@motorized
def test_garbage_for_any_reply_gives_a_named_error(rail_bench, driver):
    bench = rail_bench()
    emulator = bench.rack.servers["rail"].emulator
    near_misses = st.text("@<>|:,.-+[]$=019eEokIdleMPos ALRr", max_size=20).map(str.encode)

    @settings(max_examples=20)
    @given(st.integers(0, 7), st.binary(max_size=20) | near_misses)
    def check(first, junk):
        rail = driver_for("rail", driver)(bench.rail.address, name="rail", clock=bench.clock)
        rail.link = LastinglySpoiled(emulator, rail.framing, first, lambda reply: junk + b"\r\n")
        with contextlib.closing(rail), pytest.raises(labctl.LabctlError):
            rail.move(1), rail.move(2)

    check()


@motorized
def test_labctl_home_homes(labctl, driver):
    keys = (
        f"instruments.rail.driver={driver}",
        "instruments.rail.zero_offset=5",
        "sim.faults=['rail:unhomed']",
    )
    result = labctl("home", "--sim", "--json", *(f"--set={key}" for key in keys))
    assert result.objects == [{"role": "rail", "angle_deg": pytest.approx(-5)}]

"""Our devices and plans with Bluesky's stock tools, and with people's own subclasses."""

import signal
import time

import pytest
from benches import after_point, run_until_paused
from bluesky import Msg, SupplementalData
from bluesky import plans as bp
from bluesky.callbacks.best_effort import hinted_fields

import labctl
from labctl.devices.drivers.zaber import Zaber
from labctl.plans import angle_sweep, guarded


def test_a_signal_that_asks_its_instrument_can_be_monitored(dry_bench, engine, tmp_path):
    bench = dry_bench()
    engine.preprocessors.append(SupplementalData(monitors=[bench.rail.angle]))
    engine(angle_sweep(bench, -2, 2, 3), labctl.RunWriter(tmp_path))
    run = labctl.load_run("last", tmp_path)
    angles = [round(event["data"]["rail"]) for event in run.events("rail_monitor")]
    assert {-2, 0, 2} <= set(angles)
    assert len(angles) < 20


def test_a_rail_driver_keeps_its_own_names_and_its_own_set(dry_bench):
    targets = []

    class Mine(Zaber):
        def __init__(self, *args, **kwargs):
            super().__init__(*args, **kwargs)
            self.moving, self.timeout, self.low_limit = "mine", 1e-6, "mine"
            self._travel = self._interlock = "mine"

        def set(self, angle):
            targets.append(angle)
            return super().set(angle)

        def _position(self):
            return "mine"

        def _set_position(self, position):
            raise AssertionError("that would redefine the stage's zero")

    bench = dry_bench("instruments.rail.driver=zaber")
    rail = Mine(bench.rail.address, name="rail", clock=bench.clock)
    rail.move(3)
    assert (targets, rail.position) == ([3], pytest.approx(3, abs=0.01))
    assert {rail.moving, rail.low_limit, rail._position()} == {"mine"}
    assert "Mine" in repr(rail)
    rail.close()


def test_ctrl_c_in_a_sweep_logs_nothing_of_blueskys(dry_bench, tmp_path, caplog):
    bench = dry_bench()

    def interrupt():
        signal.raise_signal(signal.SIGINT)
        time.sleep(0.2)

    with pytest.raises(KeyboardInterrupt):
        labctl.sweep(bench, -2, 2, 50, data=tmp_path, callbacks=[after_point(2, interrupt)])
    assert "traces" not in caplog.text


def test_only_the_amplitude_is_offered_for_plotting(dry_bench, engine):
    bench = dry_bench()
    engine(angle_sweep(bench, -2, 2, 3))
    engine(guarded(bench, bp.count([bench.digitizer])))
    descriptors = [document for name, document in engine.documents if name == "descriptor"]
    hinted = {field for descriptor in descriptors for field in hinted_fields(descriptor)}
    assert hinted == {"rail", "digitizer_amplitude"}
    assert [hinted_fields(d) for d in descriptors if d["name"] == "settings"] == [[]]


def test_a_list_of_messages_is_a_plan(dry_bench, engine):
    bench = dry_bench()
    engine(guarded(bench, [Msg("set", bench.rail, 2, group="move"), Msg("wait", group="move")]))
    assert bench.rail.position == pytest.approx(2, abs=0.01)


def test_a_monitor_and_a_baseline_do_not_make_a_stopped_scan_complete(dry_bench, engine, tmp_path):
    bench = dry_bench()
    engine.preprocessors.append(SupplementalData(baseline=[bench.probe], monitors=[bench.rail.angle]))
    engine.subscribe(labctl.RunWriter(tmp_path))
    run_until_paused(engine, guarded(bench, bp.scan([bench.digitizer], bench.rail, 0, 1, 2)), 1)
    engine.stop()
    assert labctl.load_run("last", tmp_path).status == "interrupted"


def test_a_second_sweep_is_refused_while_one_is_paused_which_then_goes_on(dry_bench, engine, tmp_path):
    bench = dry_bench()
    engine.subscribe(labctl.RunWriter(tmp_path))
    run_until_paused(engine, angle_sweep(bench, -2, 2, 3), 1)
    with pytest.raises(labctl.InputError, match="running or paused"):
        labctl.sweep(bench, data=tmp_path)
    engine.resume()
    assert [(run.status, run.points) for run in labctl.list_runs(tmp_path)] == [("complete", 3)]

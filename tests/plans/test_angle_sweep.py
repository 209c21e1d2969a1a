import threading

import event_model
import numpy as np
import pytest
from bluesky import plan_stubs as bps
from bluesky import plans as bp
from bluesky.callbacks.best_effort import BestEffortCallback
from bluesky.utils import RunEngineInterrupted
from ophyd import Component, Device, Signal, SoftPositioner

import labctl
from labctl.plans import angle_sweep, guarded
from labctl.runs.sweep_data import columns, readings


def rf(bench):
    return [generator.on for generator in bench.rack.bench.generators.values()]


def pause_at(engine, command, count):
    """Pause at once, in the middle of the `count`th such message."""
    seen = []

    def hook(message):
        seen.append(message.command)
        if message.command == command and seen.count(command) == count:
            engine.msg_hook = None
            thread = threading.Thread(target=engine.request_pause)
            thread.start()
            thread.join(0.02)

    engine.msg_hook = hook


def test_it_runs_in_a_users_engine_with_stock_callbacks(dry_bench, engine, capsys):
    table = BestEffortCallback()
    table.disable_plots()
    engine.subscribe(table)
    bench = dry_bench()
    engine(angle_sweep(bench, -10, 10, 5, md={"sample": "cell 7"}))
    for name, document in engine.documents:
        event_model.schema_validators[event_model.DocumentNames(name)].validate(document)
    assert engine.documents[0][1]["sample"] == "cell 7"
    assert "digitizer_amplitude" in capsys.readouterr().out
    assert rf(bench) == [False, False]


def test_our_devices_run_in_a_stock_scan(dry_bench, engine):
    bench = dry_bench()
    engine(guarded(bench, bp.rel_scan([bench.digitizer, bench.lo], bench.rail, -2, 2, 3)))
    angles = [document["data"]["rail"] for name, document in engine.documents if name == "event"]
    assert angles == pytest.approx([-2, 0, 2], abs=1e-3)


def test_it_records_the_settings_and_the_noise_floor(dry_bench, tmp_path):
    run = labctl.sweep(dry_bench("lo.power=-16.5dBm"), -5, 5, 3, data=tmp_path)
    settings, floor = run.table("settings"), readings(run, "noise_floor")
    assert list(settings["lo_power"]) == [-16.5, -16.5]
    assert settings["signal_frequency"][0] - settings["lo_frequency"][0] == 100e3
    assert settings["probe_locked"].all()
    assert "N5183B" in run.metadata["instruments"]["lo"]
    assert (floor["amplitude_v"] < 4 * floor["sigma_v"]).all()


@pytest.mark.parametrize(("start", "stop", "lag"), [(-10, 10, 0), (10, -10, 0.5)])
def test_every_angle_is_approached_from_one_side(dry_bench, tmp_path, start, stop, lag):
    bench = dry_bench("sim.flaws.backlash=0.5deg")
    stage, horn = bench.rack.bench.stages["rail"], []

    def note(name, document):
        if name == "event" and "digitizer_amplitude" in document["data"] and "point" in document["data"]:
            horn.append(stage.horn_angle(document["data"]["digitizer_time"]) - document["data"]["rail"])

    labctl.sweep(bench, start, stop, 5, data=tmp_path, callbacks=[note])
    assert horn == pytest.approx([lag] * 8, abs=1e-3)


@pytest.mark.parametrize(
    ("overrides", "start", "stop", "message"),
    [
        ((), -60, 95, r"95 deg is past instruments\.rail\.max_angle"),
        ((), -90, 0, r"run-up.*min_angle.*approach"),
        (("instruments.rail.keep_out=[[10.2,10.8]]",), 0, 20, "keep_out"),
        (("instruments.rail.keep_out=[[10,20]]",), 30, 60, "keep_out"),  # on the way there
        (("instruments.rail.keep_out=[[300,320]]",), -60, 0, "keep_out"),  # the same arc, a turn on
        (("lo.frequency=25GHz",), -60, 60, r"lo\.frequency.*outside"),
        ((), 5, 5, "two different angles"),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_is_set(
    dry_bench, tmp_path, wire, overrides, start, stop, message
):
    with pytest.raises(labctl.InputError, match=message):
        labctl.sweep(dry_bench(*overrides), start, stop, 21, data=tmp_path / "runs")
    assert [command for command in wire() if "?" not in command and " get " not in command] == []
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize("ending", ["abort", "stop", "halt"])
def test_a_pause_cuts_the_rf_and_so_does_every_ending(dry_bench, engine, ending):
    bench = dry_bench()
    pause_at(engine, "trigger", 7)
    with pytest.raises(RunEngineInterrupted):
        engine(angle_sweep(bench, -10, 10, 9))
    assert rf(bench) == [False, False]
    bench.lo.output.put(True)
    getattr(engine, ending)()
    assert rf(bench) == [False, False]
    assert all(laser.locked for laser in bench.rack.bench.lasers.values())


@pytest.mark.parametrize(
    ("command", "count"), [("trigger", 3), ("set", 14), ("wait", 24), ("read", 40), ("save", 7)]
)
def test_a_paused_sweep_goes_on_with_nothing_lost_or_wrong(dry_bench, engine, tmp_path, command, count):
    writer = labctl.RunWriter(tmp_path)
    engine.subscribe(writer)
    pause_at(engine, command, count)
    with pytest.raises(RunEngineInterrupted):
        engine(angle_sweep(dry_bench(), -2, 2, 9))
    engine.resume()
    run = labctl.load_run(writer.folder)
    data = columns(run)
    assert data["lo_angle_deg"] == pytest.approx(np.linspace(-2, 2, 9), abs=1e-3)
    assert data["snr_db"].min() > 40
    assert readings(run, "noise_floor")["snr_db"].max() < 15


def test_foreign_devices_fill_the_roles(dry_bench, tmp_path):
    rail = SoftPositioner(name="theta", init_pos=0.0, limits=(-50, 50))

    class Generator(Device):
        frequency = Component(Signal)
        power = Component(Signal)
        output = Component(Signal, value=False)

    class Meter(Device):
        level = Component(Signal, kind="hinted")

        def trigger(self):
            self.level.put(abs(np.sinc(rail.position / 15)) * lo.output.get())
            return super().trigger()

    lo = Generator(name="mine")
    bench = dry_bench(devices={"rail": rail, "lo": lo, "digitizer": Meter(name="meter")})
    [pattern] = labctl.sweep(bench, -30, 30, 9, data=tmp_path).patterns()
    assert pattern.value == pytest.approx(np.abs(np.sinc(pattern.angle_deg / 15)))
    assert not lo.output.get()


def test_a_stock_scan_measures_at_the_benchs_beat_and_has_its_rf_back_after_a_pause(dry_bench, engine):
    bench = dry_bench("signal.beat_frequency=150kHz")

    def scan():
        yield from bps.mv(bench.lo.frequency, 6.9458e9, bench.signal.frequency, 6.9458e9 + 150e3)
        yield from bps.mv(bench.lo.power, -17, bench.lo.output, True, bench.signal.output, True)
        yield from bp.scan([bench.digitizer], bench.signal.power, -21, -20, 4)

    pause_at(engine, "trigger", 2)
    with pytest.raises(RunEngineInterrupted):
        engine(guarded(bench, scan()))
    engine.resume()
    events = [document["data"] for name, document in engine.documents if name == "event"]
    assert min(event["digitizer_snr"] for event in events[-2:]) > 40

"""RF goes off in anyone's RunEngine, waits for nothing, and stays off until measuring goes on."""

import asyncio
import threading

import pytest
from benches import after_point, level_scan, radiating, run_until_paused, running, soon
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp
from bluesky.utils import RunEngineInterrupted
from ophyd import Component, Device, Signal

import labctl
from labctl.plans import angle_sweep, fly_sweep, guarded

PLANS = {
    "step": lambda bench: angle_sweep(bench, -2, 2, 5),
    "fly": lambda bench: fly_sweep(bench, -2, 2, 5),
    "stock": lambda bench: guarded(bench, level_scan(bench)),
    "ours within guarded": lambda bench: guarded(bench, angle_sweep(bench, -2, 2, 5)),
}
every_plan = pytest.mark.parametrize("plan", PLANS.values(), ids=PLANS)


def snrs(engine):
    primary = {d["uid"] for name, d in engine.documents if name == "descriptor" and d["name"] == "primary"}
    events = [d for name, d in engine.documents if name == "event" and d["descriptor"] in primary]
    return list({event["seq_num"]: event["data"]["digitizer_snr"] for event in events}.values())


@every_plan
def test_it_stays_off_until_the_last_of_two_suspensions_ends(dry_bench, engine, plan):
    bench, waiting, seen = dry_bench(), [], []

    def suspend():
        async def wait():
            waiting.append(release := asyncio.Event())
            await release.wait()

        engine.request_suspend(wait)

    def watch(message):
        if message.command == "wait_for":
            seen.append(radiating(bench))

    engine.msg_hook = watch
    with running(lambda: engine(plan(bench), after_point(2, suspend))) as errors:
        assert soon(lambda: waiting)
        engine.request_suspend(
            lambda: asyncio.sleep(0), post_plan=lambda: bps.wait_for([lambda: asyncio.sleep(0)])
        )
        assert soon(lambda: len(seen) >= 3)
        engine.loop.call_soon_threadsafe(waiting[0].set)
    assert errors == []
    assert not any(seen)
    assert len(snrs(engine)) == 5
    assert min(snrs(engine)) > 35


@pytest.mark.parametrize("silent", ["rail", "probe", "digitizer"])
def test_a_pause_does_not_wait_for_a_silent_instrument(dry_bench, engine, silent):
    bench, gone = dry_bench(f"instruments.{silent}.timeout=60s"), threading.Event()
    bench.connect()

    def silence():
        bench.rack.inject(f"{silent}:dead")
        gone.set()

    with running(lambda: engine(angle_sweep(bench, -2, 2, 9), after_point(2, silence))):
        assert gone.wait(30)
        assert soon(lambda: bench.rack.servers[silent].wire_faults)
        threading.Thread(target=engine.request_pause, daemon=True).start()
        went_off = soon(lambda: not radiating(bench))
        bench.devices()[silent].link.timeout = 0.01
        for connection in bench.rack.servers[silent].connections:
            connection.hang_up()
    assert went_off
    if engine.state == "paused":
        engine.halt()


@every_plan
def test_after_a_failure_it_is_off_before_any_callback_hears_of_that(dry_bench, engine, plan):
    bench, at_the_stop = dry_bench(), []
    engine.subscribe(lambda name, document: at_the_stop.append(radiating(bench)), "stop")
    with pytest.raises(ZeroDivisionError):
        engine(plan(bench), after_point(2, lambda: 1 / 0))
    assert at_the_stop == [[]]


def test_a_clean_up_that_measures_after_an_abort_gets_no_rf(dry_bench, engine):
    bench, seen = dry_bench(), []

    def clean_up():
        yield from bps.trigger(bench.digitizer, wait=True)
        seen.append(radiating(bench))

    run_until_paused(engine, guarded(bench, bpp.finalize_wrapper(level_scan(bench), clean_up)), 2)
    engine.abort()
    assert seen == [[]]


def test_a_plan_that_handles_an_error_measures_with_rf_again(dry_bench, engine):
    bench = dry_bench()

    def plan():
        yield from level_scan(bench, 2)
        with pytest.raises(labctl.InputError):
            yield from bps.mv(bench.rail, 200)
        return (yield from bps.trigger(bench.digitizer, wait=True))

    engine(guarded(bench, plan()))
    assert bench.digitizer.snr.get() > 35


def test_closing_turns_off_what_went_on_through_the_bench_and_nothing_else(dry_bench):
    bench = dry_bench()
    bench.rack.bench.generators["signal"].on = True  # at its front panel
    bench.lo.output.put(True)
    bench.close()
    assert radiating(bench) == ["signal"]


def test_closing_reports_a_generator_that_stays_on(dry_bench):
    bench = dry_bench("instruments.lo.timeout=0.05s")
    bench.lo.output.put(True)
    bench.rack.inject("lo:dead")
    with pytest.raises(labctl.InstrumentError, match="NOT SAFE: lo"):
        bench.close()


def test_a_closed_bench_drives_nothing(dry_bench, engine, wire, tmp_path):
    bench = dry_bench()
    run_until_paused(engine, angle_sweep(bench, -2, 2, 5), 2)
    bench.close()
    wire()
    uses = [
        engine.resume,
        lambda: bench.lo.output.put(True),
        lambda: bench.rail.move(1),
        bench.rail.home,
        lambda: bench.coupling.detune(0.1),
        bench.digitizer.trigger,
        lambda: labctl.check(bench),
        lambda: labctl.sweep(bench, data=tmp_path),
        lambda: labctl.tune(bench, data=tmp_path),
        lambda: engine(guarded(bench, level_scan(bench))),
    ]
    for use in uses:
        with pytest.raises(labctl.LabctlError, match="closed"):
            use()
    assert wire() == []


@pytest.mark.parametrize("ending", ["abort", "stop"])
def test_clean_up_leaves_a_foreign_laser_on_and_stops_a_foreign_rail(dry_bench, engine, tmp_path, ending):
    stopped = []

    class Box(Device):
        output = Component(Signal, value=True)
        angle = Component(Signal, value=0.0, kind="hinted")

        def set(self, angle):
            return self.angle.set(angle)

        def stop(self, *, success=False):
            stopped.append(self.name)

    laser, rail = Box(name="laser"), Box(name="arm")
    bench = dry_bench(devices={"probe": laser, "rail": rail})
    engine.subscribe(labctl.RunWriter(tmp_path))
    run_until_paused(engine, angle_sweep(bench, -2, 2, 5), 2)
    getattr(engine, ending)()
    bench.close()
    assert (laser.output.get(), rail.output.get(), set(stopped)) == (True, True, {"arm"})
    assert labctl.load_run("last", tmp_path).status == "interrupted"


def test_a_stop_from_another_thread_ends_a_plan_that_is_stuck_in_a_callback(dry_bench, engine):
    bench, stuck, free = dry_bench(), threading.Event(), threading.Event()
    callback = after_point(2, lambda: (stuck.set(), free.wait(30)))
    with running(lambda: engine(angle_sweep(bench, -2, 2, 5), callback)) as errors:
        assert stuck.wait(30)
        assert bench.stop("Enough.") == {}
        assert radiating(bench) == []
        free.set()
    assert [str(error) for error in errors] == ["Enough."]
    assert len(snrs(engine)) == 2
    with pytest.raises(RunEngineInterrupted):  # the next plan is free to run
        engine(guarded(bench, bps.pause()))
    engine.stop()


@every_plan
def test_a_pause_just_after_the_run_has_closed_repeats_no_point(dry_bench, engine, plan):
    def pause_after_closing(message):
        return None, bps.pause() if message.command == "close_run" else None

    with pytest.raises(RunEngineInterrupted):
        engine(bpp.plan_mutator(plan(dry_bench()), pause_after_closing))
    engine.resume()
    assert engine.documents[-1][0] == "stop"


def test_closing_does_not_cut_off_a_clean_up_on_another_thread(dry_bench, monkeypatch):
    bench, begun, closed = dry_bench(), threading.Event(), threading.Event()
    switch_off, failures = bench.lo.make_safe, []
    monkeypatch.setattr(bench.lo, "make_safe", lambda: (begun.set(), closed.wait(0.3), switch_off()))
    bench.rack.bench.generators["lo"].on = True
    with running(lambda: failures.extend(bench.make_safe())):
        assert begun.wait(30)
        bench.close()
        closed.set()
    assert (failures, radiating(bench)) == ([], [])

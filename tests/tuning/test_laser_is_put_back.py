import pytest
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp
from bluesky.utils import RunEngineInterrupted

from labctl import InputError, InstrumentError
from labctl.plans.tuneup.spectroscopy import eit_spectrum


@pytest.fixture
def bench(dry_bench):
    bench = dry_bench("detector.gain=1e4V/A", "instruments.digitizer.window=0.1ms")
    bench.rack.bench.lasers["coupling"].piezo = 70.0003
    return bench


def state(bench):
    laser = bench.rack.bench.lasers["coupling"]
    return laser.lock_enabled, pytest.approx(laser.piezo, abs=1e-7)


def in_mid_scan(bench, interruption):
    """The plan, with `interruption` just before a point that is taken with the lock open."""
    done = []

    def insert(message):
        if (
            message.obj is bench.digitizer
            and message.command == "trigger"
            and not done
            and not state(bench)[0]
        ):
            done.append(True)
            return bpp.pchain(interruption(), bpp.single_gen(message)), None
        return None, None

    return bpp.plan_mutator(eit_spectrum(bench, tuning=500e6), insert)


@pytest.mark.parametrize("ending", ["abort", "stop", "halt"])
def test_a_pause_closes_the_lock_and_it_stays_closed(bench, engine, ending):
    with pytest.raises(RunEngineInterrupted):
        engine(in_mid_scan(bench, bps.pause))
    assert state(bench) == (True, 70.0003)
    getattr(engine, ending)()
    bench.coupling.resume()  # as a pause in some later plan would
    assert state(bench) == (True, 70.0003)


def test_after_a_pause_the_point_is_taken_where_the_scan_stood(bench, engine):
    def pause_past_the_move():
        yield from bps.checkpoint()
        yield from bps.pause()

    with pytest.raises(RunEngineInterrupted):
        engine(in_mid_scan(bench, pause_past_the_move))
    engine.resume()
    points = [d["data"] for name, d in engine.documents if name == "event" and "stage" in d["data"]]
    first = next(point for point in points if point["stage"] == "search")
    assert first["piezo_offset_v"] == -0.2
    assert first["digitizer_dc"] < 0.01 * points[0]["digitizer_dc"]  # far off the line, not locked on it
    assert state(bench) == (True, 70.0003)


def test_a_fault_elsewhere_puts_the_laser_back(bench, engine):
    def break_the_probe():
        bench.rack.inject("probe:reset")
        yield from bps.null()

    with pytest.raises(InstrumentError, match="probe: gives no light"):
        engine(in_mid_scan(bench, break_the_probe))
    assert state(bench) == (True, 70.0003)


def test_a_laser_that_cannot_be_put_back_is_named_with_its_setting(bench, engine, monkeypatch):
    def refuse(*arguments):
        raise InstrumentError("refused.")

    def break_the_laser():
        monkeypatch.setattr(bench.coupling, "_set", refuse)
        yield from bps.null()

    with pytest.raises(InstrumentError):
        engine(in_mid_scan(bench, break_the_laser))
    assert "Set its piezo back to 70.0003 V and lock it" in bench.unsafe[0]


def test_a_lock_that_was_open_is_not_closed(dry_bench):
    bench = dry_bench("instruments.coupling.needs_lock=false")
    bench.rack.bench.lasers["coupling"].lock_enabled = False
    bench.coupling.detune(0.1).wait()
    assert state(bench) == (False, 70.1)
    bench.coupling.end_scan().wait()
    assert state(bench) == (False, 70)


def test_a_scan_waits_for_a_lock_that_is_on_its_way_back(bench):
    bench.rack.bench.lasers["coupling"].lose_lock()
    bench.coupling.detune(0.1).wait()
    assert state(bench) == (False, 70.1003)
    bench.coupling.end_scan().wait()
    assert state(bench) == (True, 70.0003)


def test_a_relock_in_mid_scan_is_a_fault(bench):
    bench.coupling.detune(0.1).wait()
    assert bench.coupling.fault.get() == ""
    bench.rack.bench.lasers["coupling"].lock_enabled = True
    assert "locked again" in bench.coupling.fault.get()


def test_a_span_beyond_the_piezo_is_refused_before_anything_is_set(bench, engine, wire):
    with pytest.raises(InputError, match="Shorten --span"):
        engine(eit_spectrum(bench, span=80))
    assert not [command for command in wire() if "param-set" in command]

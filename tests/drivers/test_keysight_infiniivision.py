import time

import pytest

import labctl


@pytest.fixture
def bench(dry_bench):
    return dry_bench(preset="lab")


def test_a_point_takes_six_messages(bench, wire):
    bench.digitizer.trigger().wait()
    wire()
    bench.digitizer.trigger().wait()
    assert len(wire()) == 6


def test_the_arm_event_of_a_scope_that_was_running_is_not_taken_for_a_new_one(bench):
    emulator = bench.rack.servers["digitizer"].emulator
    emulator.rearm_seconds = 0.1
    bench.digitizer.trigger().wait()
    assert not bench.digitizer.incidents


def test_a_waveform_with_holes_is_refused(bench):
    emulator = bench.rack.servers["digitizer"].emulator
    data = emulator.respond
    emulator.respond = lambda message: data(message)[:-3] + b"\0\0\n" if "DATA" in message else data(message)
    with pytest.raises(labctl.InstrumentError, match="holes"):
        bench.digitizer.trigger().wait()


def test_a_block_that_holds_line_feeds_is_read_whole(bench):
    # https://github.com/pyvisa/pyvisa/issues/348
    bench.digitizer.trigger().wait()
    emulator = bench.rack.servers["digitizer"].emulator
    data = emulator.respond
    emulator.respond = lambda message: data(message)[:-3] + b"\n\n\n" if "DATA" in message else data(message)
    bench.digitizer.trigger().wait()
    assert len(bench.digitizer.waveforms[0].volts) == 1000
    assert not bench.digitizer.incidents


def test_an_infiniium_is_refused_because_its_codes_differ(bench):
    bench.rack.servers["digitizer"].emulator.identity = "KEYSIGHT TECHNOLOGIES,DSOS204A,MY1,06.74"
    with pytest.raises(labctl.InstrumentError, match=r"instruments\.digitizer\.driver"):
        bench.digitizer.connect()


def test_a_dsox_2000_may_be_silent_after_connecting_and_forget_its_preamble(dry_bench):
    # https://github.com/ngscopeclient/scopehal/pull/1056 and /pull/1015, with the 3 s and 10 s scaled down
    bench = dry_bench("instruments.digitizer.timeout=0.3s")
    emulator = bench.rack.servers["digitizer"].emulator
    emulator.identity, emulator.forgets_preamble = "AGILENT TECHNOLOGIES,DSO-X 2024A,SIMULATED,02.65", True
    emulator.greeting = lambda: time.sleep(0.7) or b""
    bench.digitizer.link.wait_for_emulators = None
    bench.digitizer.connect()
    bench.digitizer.link.wait_for_emulators = bench.rack.catch_up
    bench.digitizer.trigger().wait()
    assert not bench.digitizer.incidents

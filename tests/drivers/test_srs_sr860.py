import math

import numpy as np
import pytest

import labctl


@pytest.fixture
def open_lock_in(dry_bench):
    """The driver and its emulator, with a clean tone of that peak and frequency on 0.5 V."""

    def open_one(*settings, peak=0.02, frequency=100e3):
        bench = dry_bench(*(f"instruments.digitizer.{key}" for key in ("driver=srs-sr860", *settings)))
        simulated = bench.rack.bench
        simulated.generators["signal"].frequency += frequency
        simulated.detector = lambda time: (np.array([0.5, peak], complex), 1e-14)
        return bench.digitizer, bench.rack.servers["digitizer"].emulator

    return open_one


@pytest.mark.parametrize(("peak", "code"), [(1e-4, 4), (0.025, 2), (0.8, 0)])
def test_it_ranges_itself_and_gives_the_peak(open_lock_in, peak, code):
    lock_in, emulator = open_lock_in(peak=peak)
    lock_in.trigger().wait()
    assert emulator.codes["IRNG"] == code
    assert lock_in.amplitude.get() == pytest.approx(peak, abs=5 * lock_in.sigma.get())
    assert float(lock_in.link.query("OUTP? 2")) == pytest.approx(peak / math.sqrt(2), rel=0.01, abs=1e-4)


def test_an_overload_that_has_passed_by_the_end_of_the_record_is_flagged(open_lock_in):
    lock_in, emulator = open_lock_in(peak=0.8)
    respond = emulator.respond

    def with_a_spike(message):
        emulator.latched |= 16 * ("CAPTUREBYTES" in message)
        return respond(message)

    emulator.respond = with_a_spike
    lock_in.trigger().wait()
    assert lock_in.clipped.get()


def test_a_frequency_that_the_instrument_rounds_costs_no_amplitude(open_lock_in):
    # https://github.com/pymeasure/pymeasure/pull/1495
    lock_in, emulator = open_lock_in("window=2s", "beat_tolerance=0Hz", frequency=123_456.4)
    lock_in.find_beat(123_456.4).wait()
    lock_in.trigger().wait()
    assert emulator.frequency == 123_456
    assert lock_in.amplitude.get() == pytest.approx(0.02, rel=1e-4)


def test_the_search_narrows_in_for_a_long_window(open_lock_in):
    lock_in, _ = open_lock_in("window=1s", "beat_tolerance=300Hz", peak=2e-6, frequency=100_123.45)
    lock_in.find_beat(100e3).wait()
    assert lock_in.frequency.get() == pytest.approx(100_123.45, abs=0.01)


@pytest.mark.parametrize("frequency", [93e3, 100e3, 100_900])
def test_the_beat_is_found_whichever_way_the_phase_turns(open_lock_in, frequency):
    lock_in, emulator = open_lock_in(frequency=frequency)
    outputs = emulator._outputs
    emulator._outputs = lambda times, rate: outputs(times, rate).conj()
    lock_in.find_beat(100e3).wait()
    emulator.bench.generators["signal"].frequency += 200
    lock_in.trigger().wait()
    assert lock_in.frequency.get() == pytest.approx(frequency + 200, abs=2)


def test_the_dc_level_comes_from_the_auxiliary_input_that_is_named(open_lock_in, wire):
    lock_in, _ = open_lock_in("options.dc_input=3")
    lock_in.trigger().wait()
    assert lock_in.reads_dc
    assert lock_in.dc_sigma.get() < 1e-3
    assert lock_in.dc.get() == pytest.approx(0.5, abs=3 * lock_in.dc_sigma.get())
    assert "OAUX? 2" in "".join(wire())


@pytest.mark.parametrize("terminator", [b"\n", b"\r\n"])
def test_an_interface_with_no_greeting_and_a_terminator_after_blocks_works_too(open_lock_in, terminator):
    # https://github.com/pyvisa/pyvisa/issues/348
    lock_in, emulator = open_lock_in("window=19ms")  # two blocks
    emulator.greets, respond = False, emulator.respond
    emulator.respond = lambda message: respond(message) + terminator * ("CAPTUREGET" in message)
    lock_in.trigger().wait()
    assert lock_in.amplitude.get() == pytest.approx(0.02, rel=1e-3)
    assert not lock_in.incidents


def test_a_knob_that_was_turned_is_put_back(open_lock_in):
    lock_in, emulator = open_lock_in()
    lock_in.trigger().wait()
    emulator.codes["HARM"] = 2
    lock_in.trigger().wait()
    assert lock_in.amplitude.get() == pytest.approx(0.02, rel=0.01)
    assert "settings were changed" in lock_in.incidents[0]


def test_what_it_cannot_measure_is_refused(open_lock_in):
    with pytest.raises(labctl.InputError, match=r"options\.dc_input"):
        open_lock_in("options.dc_input=5")
    lock_in, _ = open_lock_in("window=50us")
    with pytest.raises(labctl.InputError, match=r"instruments\.digitizer\.window.*0\.0004 s or more"):
        lock_in.trigger().wait()
    with pytest.raises(labctl.InputError, match=r"signal\.beat_frequency.*500000 Hz"):
        lock_in.check_beat(1e6)


def test_a_rate_of_capture_that_is_too_slow_for_the_filter_is_named(open_lock_in):
    lock_in, emulator = open_lock_in()
    respond = emulator.respond
    emulator.respond = lambda message: respond(message).replace(b";1250000", b";1e-320")
    with pytest.raises(labctl.InstrumentError, match="fastest rate"):
        lock_in.trigger().wait()


def test_it_waits_for_a_capture_that_runs_on_after_its_stop(dry_bench):
    lock_in = dry_bench(
        "instruments.digitizer.driver=srs-sr860", "instruments.digitizer.window=0.3s"
    ).digitizer
    for _ in range(2):
        lock_in.trigger().wait()
    assert not lock_in.incidents


def test_one_that_does_not_tell_of_its_stop_is_given_the_time_for_a_block(open_lock_in):
    lock_in, emulator = open_lock_in("window=0.3s")
    respond = emulator.respond
    emulator.respond = lambda message: respond(message.replace("CAPTURESTAT", "UNKNOWN"))
    lock_in.trigger().wait()
    assert lock_in.amplitude.get() == pytest.approx(0.02, rel=0.01)
    assert not lock_in.incidents

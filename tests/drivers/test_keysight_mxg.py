import pytest

import labctl


@pytest.fixture
def bench(dry_bench):
    return dry_bench()


def by_hand(bench, commands):
    emulator = bench.rack.servers["lo"].emulator
    reply = emulator.respond(commands).decode().strip()
    assert emulator.errors == []
    return reply


def test_a_display_offset_cannot_hide_a_level_above_the_limit(bench):
    by_hand(bench, ":POW 15;:POW:OFFS -20")
    assert (float(by_hand(bench, ":POW?")), bench.lo.power.get()) == (-5, 15)
    assert bench.lo.power_range == (-130, 19)
    with pytest.raises(labctl.InstrumentError, match="the level is 15 dBm"):
        bench.lo.output.put(True)
    bench.lo.power.put(-5)
    assert bench.rack.bench.generators["lo"].power == -5


def test_another_unit_is_never_taken_for_dbm(bench):
    by_hand(bench, ":UNIT:POW DBUV")
    [problem] = bench.lo.problems()
    assert "DBUV" in problem.text and not problem.fatal
    with pytest.raises(labctl.InstrumentError, match="gives its level in DBUV"):
        bench.lo.output.put(True)
    bench.lo.power.put(-3)
    assert bench.rack.bench.generators["lo"].power == -3


def test_a_level_that_the_generator_clips_is_named(bench):
    by_hand(bench, ":UNIT:POW DBUV")  # so that the range is not known
    with pytest.raises(labctl.InstrumentError, match="clipped to lower limit"):
        bench.lo.power.put(-140)


def test_staging_selects_a_plain_carrier(bench):
    by_hand(bench, ":FREQ:MODE LIST;:POW:MODE LIST;:FREQ:OFFS 1 MHz")
    bench.lo.stage()
    bench.lo.frequency.put(7e9)
    assert by_hand(bench, ":FREQ:MODE?;:POW:MODE?;:OUTP:MOD?") == "CW;FIX;0"
    assert bench.rack.bench.generators["lo"].frequency == 7e9


def test_a_check_leaves_the_error_queue_alone_and_a_run_reports_it(bench):
    bench.rack.inject("lo:error")
    assert bench.lo.problems() == []
    bench.lo.output.put(True)
    assert '-310,"System error"' in bench.lo.fault.get()


def test_a_turned_knob_is_named(bench):
    bench.lo.frequency.put(7e9)
    by_hand(bench, ":FREQ 7000000001")
    assert bench.lo.fault.get().startswith("frequency reads 7000000001 Hz but was set to 7000000000 Hz")


def test_another_makers_generator_is_refused(dry_bench):
    bench = dry_bench("instruments.signal.driver=rohde-schwarz")
    lo = type(bench.lo)(bench.signal.address, name="lo")
    with pytest.raises(labctl.InstrumentError, match=r"SMB100A.*instruments\.lo\.driver"):
        lo.connect()
    lo.close()

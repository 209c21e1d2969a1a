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


@pytest.mark.parametrize(
    ("fault", "text"), [("unlocked", "unlocked"), ("unlevelled", "unlevelled"), ("tripped", "reverse")]
)
def test_a_lasting_fault_shows_after_the_next_setting(bench, fault, text):
    bench.lo.output.put(True)
    setattr(bench.rack.servers["lo"].emulator, fault, True)
    bench.lo.power.put(-10)
    assert text in bench.lo.fault.get()


@pytest.mark.parametrize("left_on", [":CORR:STAT 1", ":POW:REF:STAT 1"])
def test_what_hides_the_level_keeps_rf_off_until_a_level_is_set(bench, left_on):
    by_hand(bench, f":POW 9;{left_on}")
    [problem] = bench.lo.problems()
    assert not problem.fatal
    with pytest.raises(labctl.InstrumentError, match="Set a level first"):
        bench.lo.output.put(True)
    bench.lo.power.put(10)
    bench.lo.output.put(True)
    assert (bench.rack.bench.generators["lo"].power, bench.lo.fault.get()) == (10, "")
    by_hand(bench, left_on)
    assert left_on.split()[0] in bench.lo.fault.get()


def test_rf_goes_off_before_a_correction_does(bench, wire):
    by_hand(bench, ":CORR:STAT 1;:OUTP 1")
    bench.lo.power.put(10)
    assert ":OUTP 0;:CORR:STAT 0" in "".join(wire())
    generator = bench.rack.bench.generators["lo"]
    assert (generator.power, generator.on) == (10, False)
    assert "correction" in bench.lo.incidents[0]


def test_a_sweep_clears_what_an_earlier_user_has_left(bench, tmp_path):
    by_hand(bench, ":CORR:STAT 1;:POW:REF:STAT 1;:FREQ:REF:STAT 1;:FREQ:MULT 0.25")
    assert labctl.sweep(bench, -5, 5, 3, data=tmp_path).status == "complete"
    generator = bench.rack.bench.generators["lo"]
    assert (generator.frequency, generator.power) == (bench.config.lo.frequency, bench.config.lo.power)


def test_the_frequency_is_that_at_the_socket(bench):
    by_hand(bench, ":FREQ:MULT 0.25;:FREQ:OFFS 1 MHz")
    assert (bench.lo.frequency.get(), bench.lo.frequency_range) == (1e9, (9e3, 20e9))
    bench.lo.frequency.put(7e9)
    assert bench.rack.bench.generators["lo"].frequency == 7e9


@pytest.mark.parametrize("unit", ["DBM", "DBUV"])
def test_a_users_cap_is_kept_and_named(bench, unit):
    by_hand(bench, f":POW:USER:MAX -5;:POW:USER:ENAB 1;:UNIT:POW {unit}")
    with pytest.raises(labctl.InputError, match="-130 to -5 dBm"):
        bench.lo.power.put(0)


def test_the_vector_model_is_admitted(bench):
    bench.rack.servers["lo"].emulator.identity = "Agilent Technologies, E8267D, SIMULATED, C.06.10"
    assert bench.lo.problems() == []


@pytest.mark.parametrize(("kind", "fault"), [("unlock", "unlocked"), ("unlevel", "unlevelled")])
def test_a_model_with_only_the_summary_register_is_asked_for_that(bench, kind, fault):
    emulator = bench.rack.servers["lo"].emulator
    emulator.respond = lambda line, respond=emulator.respond: respond(line.replace("QUES:POW", "UNKNOWN"))
    bench.lo.output.put(True)
    assert bench.lo.problems() == []
    bench.rack.inject(f"lo:{kind}")
    assert fault in bench.lo.fault.get()


def test_rf_off_waits_for_no_question_about_the_model(bench, wire):
    by_hand(bench, ":OUTP 1")
    bench.lo.make_safe()
    assert wire() == ["*IDN?", ":OUTP 0;*OPC?", ":OUTP?"]
    with pytest.raises(labctl.InputError, match="Choose from 9000"):
        bench.lo.frequency.put(1e3)

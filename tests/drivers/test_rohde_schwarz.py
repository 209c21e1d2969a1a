import pytest

import labctl

# What a previous user has left on, and how it reads once it is off.
LEFT_ON = {
    "SMB100A": {":FREQ:MODE SWE": "CW", ":POW:MODE SWE": "CW", ":MOD:STAT 1": "0", ":PULM:STAT 1": "0"},
    "SMA100B": {":FREQ:MODE LIST": "CW", ":MOD:STAT 1": "0"},
    "SGS100A": {":IQ:STAT 1": "0", ":PULM:STAT 1": "0"},
    "SMB100B": {":FREQ:MODE SWE": "CW"},
    "SMF100A": {":FREQ:MODE SWE": "CW"},
    "SMBV100B": {":IQ:STAT 1": "0", ":FREQ:MULT 2": "1"},
    "SMW200A": {":IQ:STAT 1": "0", ":CORR:STAT 1": "0"},
}


@pytest.fixture(params=LEFT_ON)
def bench(dry_bench, request):
    bench = dry_bench("instruments.lo.driver=rohde-schwarz")
    bench.rack.servers["lo"].emulator.model = request.param
    return bench


def test_staging_selects_a_plain_carrier(bench):
    emulator = bench.rack.servers["lo"].emulator
    emulator.respond(";".join([*LEFT_ON[emulator.model], ":FREQ:OFFS 1e6;:POW:OFFS 3"]))
    assert emulator.errors == []
    bench.lo.stage()
    for command, off in LEFT_ON[emulator.model].items():
        assert bench.lo.link.query(f"{command.split()[0]}?") == off
    assert (bench.lo.frequency.get(), bench.lo.power.get(), bench.lo.fault.get()) == (1e9, -20, "")


def test_a_lost_reference_shows_after_its_queue_entry_has_gone(bench):
    bench.rack.inject("lo:unlock")
    bench.lo.frequency.put(7e9)
    assert bench.rack.servers["lo"].emulator.errors == []
    assert "Check the 10 MHz reference" in str(bench.lo.recover().exception())


def test_an_option_that_is_not_fitted_is_no_fault(bench, monkeypatch):
    emulator = bench.rack.servers["lo"].emulator
    respond = emulator.respond
    monkeypatch.setattr(emulator, "respond", lambda message: respond(message.replace("PULM", "ABSENT")))
    bench.lo.stage()
    bench.lo.output.put(True)
    assert bench.lo.fault.get() == ""


def test_the_range_is_the_instruments_own(bench):
    with pytest.raises(labctl.InputError, match="1000000 to 12750000000 Hz"):
        bench.lo.frequency.put(13e9)


def test_a_level_limit_is_kept_and_narrows_the_range(dry_bench):
    bench = dry_bench("instruments.lo.driver=rohde-schwarz")
    bench.rack.servers["lo"].emulator.respond(":POW:LIM -5")
    bench.lo.stage()
    with pytest.raises(labctl.InputError, match="-120 to -5 dBm"):
        bench.lo.power.put(0)


def test_the_other_spelling_is_found_on_a_model_that_meets_the_first_with_silence(dry_bench, monkeypatch):
    bench = dry_bench("instruments.lo.driver=rohde-schwarz", "instruments.lo.timeout=0.2s")
    emulator = bench.rack.servers["lo"].emulator
    respond = emulator.respond

    def with_newer_firmware(message):
        return respond(":UNDEFINED" if ":SERR?" in message else message.replace(":ERR:STAT?", ":SERR?"))

    monkeypatch.setattr(emulator, "respond", with_newer_firmware)
    bench.lo.output.put(True)
    assert bench.lo.fault.get() == ""
    emulator.unlocked = True
    assert "unlocked" in bench.lo.fault.get()

import json

import numpy as np
import pytest


@pytest.fixture
def bench(dry_bench):
    return dry_bench("instruments.digitizer.driver=rigol-dho", preset="lab")


def test_all_twelve_bits_are_read(bench):
    bench.digitizer.trigger().wait()
    scale = float(bench.digitizer.link.query(":CHAN1:SCAL?"))
    assert np.diff(np.unique(bench.digitizer.waveforms[0].volts)).min() < 10 * scale / 4096


def test_it_never_relies_on_operation_complete(bench, wire):
    # *OPC? answers 0 instead of waiting: https://github.com/sigrokproject/libsigrok/pull/229
    bench.digitizer.trigger().wait()
    sent = wire()
    assert ":SING" in sent
    assert not [command for command in sent if "*OPC" in command or "*WAI" in command]


@pytest.mark.parametrize(("window", "beat"), [(0.5e-3, 1e6), (0.3, 1e3)])
def test_neither_a_slow_memory_nor_roll_mode_costs_samples(bench, window, beat):
    bench.digitizer.window.put(window)
    bench.digitizer.frequency.put(beat)
    bench.digitizer.trigger().wait()
    assert bench.digitizer.waveforms[0].interval <= 1.01 / beat / 20
    assert not bench.digitizer.incidents


def test_the_rest_of_an_old_transfer_is_skipped(bench):
    bench.rack.servers["digitizer"].emulator.unsent = b"#9000030000" + bytes(range(250)) * 120 + b"\n"
    bench.digitizer.connect()
    assert "DHO804" in bench.digitizer.identity.get()
    assert not bench.digitizer.incidents


def test_an_mso5000_is_read_in_bytes_and_asked_again_for_late_data(bench, wire):
    emulator = bench.rack.servers["digitizer"].emulator
    emulator.identity = "RIGOL TECHNOLOGIES,MSO5074,SIMULATED,00.01.03"
    bench.rack.inject("digitizer:empty")
    bench.digitizer.trigger().wait()
    level = bench.rack.bench.detector(0)[0][0].real
    assert np.mean(bench.digitizer.waveforms[0].volts) == pytest.approx(level, rel=1e-3)
    sent = wire()
    assert ":WAV:FORM BYTE" in sent
    assert ":TIM:ROLL 0" not in sent
    assert not bench.digitizer.incidents


def test_a_real_record_gives_the_volts_of_the_scopes_own_export(bench, samples):
    [real] = json.loads((samples / "rigol_DHO824" / "raw.json").read_text("utf-8"))["channels"]
    exported = np.frombuffer((samples / "rigol_DHO824" / "data.bin").read_bytes()[-40_000:], "<f4")
    fields = ("x_increment", "x_origin", None, "y_increment", "y_origin", "y_reference")
    replies = {
        ":WAV:PRE?": ("1,2,10000,1," + ",".join(str(real.get(name, 0)) for name in fields)).encode(),
        ":WAV:DATA?": b"#9000020000" + np.array(real["raw_data"], "<u2").tobytes(),
    }
    emulator = bench.rack.servers["digitizer"].emulator
    respond = emulator.respond
    emulator.respond = lambda message: replies[message] + b"\n" if message in replies else respond(message)
    scope = bench.digitizer
    scope.attempt(lambda: scope._set_up(2e-3, 2000))
    volts, interval, _ = scope.attempt(lambda: scope._read_record(4e-3))
    assert (volts.min(), volts.max()) == pytest.approx((-0.57e-3, 0.3029), abs=5e-5)
    np.testing.assert_allclose(volts, exported, rtol=0, atol=1e-5)
    assert interval == 400e-9


def test_a_firmware_without_roll_mode_or_a_query_for_its_rate_still_measures(dry_bench):
    bench = dry_bench("instruments.digitizer.driver=rigol-dho", "instruments.digitizer.timeout=0.1s")
    emulator = bench.rack.servers["digitizer"].emulator
    respond = emulator.respond
    emulator.respond = lambda line: respond(line.replace("ROLL", "UNKNOWN").replace("SRAT", "UNKNOWN"))
    bench.digitizer.trigger().wait()
    assert bench.digitizer.sigma.get() > 0
    assert not bench.digitizer.incidents

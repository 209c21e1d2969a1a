import numpy as np
import pytest

import labctl


@pytest.fixture
def bench(dry_bench):
    return dry_bench("instruments.digitizer.driver=siglent-sds", "instruments.digitizer.window=0.8ms")


@pytest.mark.parametrize("counts_words", [False, True])
def test_pieces_are_joined_whatever_their_headers_count(bench, counts_words):
    emulator = bench.rack.servers["digitizer"].emulator
    emulator.most_at_once, emulator.counts_words, emulator.channels[1].probe = 3000, counts_words, 10.0
    bench.digitizer.trigger().wait()
    record = emulator.records[1]
    expected = record.steps[1000:-1000] * record.step + record.middle
    np.testing.assert_allclose(bench.digitizer.waveforms[0].volts, expected, rtol=1e-6)
    assert not bench.digitizer.incidents


def test_a_block_may_end_in_one_line_feed(bench):
    emulator = bench.rack.servers["digitizer"].emulator
    respond = emulator.respond
    emulator.respond = lambda message: respond(message)[:-1] if "DATA" in message else respond(message)
    for _ in range(2):
        bench.digitizer.trigger().wait()
    assert not bench.digitizer.incidents


def test_a_setting_that_it_ignores_in_silence_is_noticed(bench):
    emulator = bench.rack.servers["digitizer"].emulator
    respond, emulator.channels[1].coupling = emulator.respond, "AC"
    emulator.respond = lambda message: b"" if "COUP DC" in message else respond(message)
    with pytest.raises(labctl.InstrumentError, match="in place of DC"):
        bench.digitizer.trigger().wait()


def test_the_older_dialect_is_refused(bench):
    bench.rack.servers["digitizer"].emulator.identity = "Siglent Technologies,SDS1104X-E,SDS0,8.2.6.1.37"
    with pytest.raises(labctl.InstrumentError, match="does not know"):
        bench.digitizer.connect()

import numpy as np
import pytest

import labctl

DRIVER = "instruments.digitizer.driver=rigol-ds1000z"


def test_a_raw_preamble_that_claims_1200_points_does_not_cut_the_record(dry_bench):
    # https://github.com/pklaus/ds1054z/issues/5
    scope = dry_bench(DRIVER, "instruments.digitizer.window=1ms", preset="lab").digitizer
    scope.trigger().wait()
    assert scope.link.query(":WAV:PRE?").split(",")[1:3] == ["2", "1200"]
    assert (len(scope.waveforms[0].volts), scope.waveforms[0].interval) == (10_000, 1e-7)


@pytest.mark.parametrize(("others", "depth"), [((2,), 6000), ((2, 3), 3000)])
def test_other_channels_stay_on_and_share_the_memory(dry_bench, others, depth):
    bench = dry_bench(DRIVER, preset="lab")
    channels = bench.rack.servers["digitizer"].emulator.channels
    for other in others:
        channels[other].shown = True
    bench.digitizer.trigger().wait()
    assert int(bench.digitizer.link.query(":ACQ:MDEP?")) == depth
    assert all(channels[other].shown for other in others)


def test_a_record_beyond_one_transfer_is_joined_without_a_seam(dry_bench):
    bench = dry_bench(DRIVER, preset="lab")
    emulator = bench.rack.servers["digitizer"].emulator
    bench.digitizer.chunk = emulator.longest_block = 1500
    bench.digitizer.trigger().wait()
    record = emulator.records[1]
    np.testing.assert_allclose(
        bench.digitizer.waveforms[0].volts, record.steps[1000:-1000] * record.step + record.middle
    )


def test_a_memory_depth_that_is_ignored_is_named(dry_bench):
    bench = dry_bench(DRIVER, "instruments.digitizer.window=20ms", preset="lab")
    emulator = bench.rack.servers["digitizer"].emulator
    respond = emulator.respond
    emulator.respond = lambda message: respond(message.replace(":RUN", ":STOP"))
    with pytest.raises(labctl.InstrumentError, match="memory depth of 12000 in place of 120000"):
        bench.digitizer.trigger().wait()

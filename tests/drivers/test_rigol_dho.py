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

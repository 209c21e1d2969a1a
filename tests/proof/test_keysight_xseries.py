"""QCoDeS sweeps over the beat that our driver has read in zero span."""

import contextlib
import math

import numpy as np
import pytest
from benches import with_driver

PEAK = 0.02


def test_qcodes_sees_our_settings_and_the_same_volts_at_the_same_frequency(dry_bench):
    keysight = pytest.importorskip("qcodes.instrument_drivers.Keysight", reason="QCoDeS is not installed")
    bench = dry_bench(*with_driver("digitizer", "keysight-xseries"))
    bench.rack.bench.generators["signal"].frequency += 103e3
    bench.rack.bench.detector = lambda time: (np.array([0.5, PEAK], complex), 1e-15)
    digitizer = bench.digitizer
    digitizer.find_beat(100e3).wait()
    digitizer.trigger().wait()
    with contextlib.closing(keysight.KeysightN9030B("analyser", digitizer.address, visalib="@py")) as client:
        sa = client.sa
        assert (sa.res_bw(), sa.res_bw_type(), sa.detector(), sa.mech_attenuation()) == (
            910,
            "DB3",
            "SAMP",
            10,
        )
        assert (sa.span(), client.cont_meas(), sa.preamp_enabled()) == (0, False, False)
        sa.setup_swept_sa_sweep(95e3, 105e3, 501)
        sa.auto_sweep_time_enabled(True)
        levels, frequencies = sa.trace(), sa.freq_axis()
    assert frequencies[levels.argmax()] == pytest.approx(digitizer.frequency.get(), abs=20)
    volts = math.sqrt(2 * 50 * 1e-3 * 10 ** (levels.max() / 10))
    assert [volts, digitizer.amplitude.get()] == pytest.approx([PEAK, PEAK], rel=2e-3)
    assert np.ptp(frequencies[levels > levels.max() - 3.01]) == pytest.approx(910, abs=40)
    digitizer.trigger().wait()  # QCoDeS has left another format and span behind
    assert digitizer.amplitude.get() == pytest.approx(PEAK, rel=2e-3)

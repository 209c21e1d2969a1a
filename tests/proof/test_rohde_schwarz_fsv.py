"""PyMeasure reads the trace that our driver has left, and takes sweeps of its own."""

import numpy as np
import pytest
from benches import with_driver

PEAK = 0.02


def volts(levels):
    return np.sqrt(2 * 50 * 1e-3 * 10 ** (levels / 10))


def test_pymeasure_sees_our_settings_and_the_same_volts(dry_bench):
    series = pytest.importorskip("pymeasure.instruments.rohdeschwarz.fsseries", reason="no PyMeasure")
    bench = dry_bench(
        *with_driver("digitizer", "rohde-schwarz-fsv"), "instruments.digitizer.beat_tolerance=0Hz"
    )
    bench.rack.bench.generators["signal"].frequency += 100e3
    bench.rack.bench.detector = lambda time: (np.array([0.5, PEAK], complex), 1e-15)
    digitizer = bench.digitizer
    digitizer.trigger().wait()
    client = series.FSL(digitizer.address, visa_library="@py", read_termination="\n")
    try:
        assert (client.freq_center, client.freq_span, client.res_bandwidth) == (100e3, 0, 1000)
        assert (client.attenuation, client.trace_mode, client.continuous_sweep_enabled) == (10, "WRIT", False)
        client.write("FORM ASC")
        assert volts(client.read_trace()[1, -1]) == pytest.approx(digitizer.amplitude.get(), rel=1e-6)

        client.freq_span, client.res_bandwidth, client.sweep_time = 20e3, 2200, "AUTO"
        client.single_sweep()
        frequencies, levels = client.read_trace()
        assert client.res_bandwidth == 2000
        assert frequencies[levels.argmax()] == pytest.approx(100e3, abs=100)
        assert volts(levels.max()) == pytest.approx(PEAK, rel=2e-3)
        assert not client.check_errors()
    finally:
        client.adapter.close()
    digitizer.trigger().wait()
    assert digitizer.amplitude.get() == pytest.approx(PEAK, rel=2e-3)

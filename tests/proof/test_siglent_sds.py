"""scpi-instrument-control reads the record that our driver has just taken."""

import numpy as np
import pytest


@pytest.mark.parametrize(("width", "steps_per_division"), [("WORD", 7680), ("BYTE", 30)])
def test_scpi_control_gets_the_same_volts(dry_bench, width, steps_per_division):
    scpi_control = pytest.importorskip("scpi_control", reason="scpi-instrument-control is not installed")
    bench = dry_bench("instruments.digitizer.driver=siglent-sds", preset="lab")
    bench.digitizer.trigger().wait()
    ours = bench.digitizer.waveforms[0]
    with scpi_control.Oscilloscope("127.0.0.1", bench.rack.servers["digitizer"].port) as client:
        assert client.channel1.coupling == "DC"
        trace = client.waveform.acquire(1, format=width)
    step = trace.voltage_scale / steps_per_division
    assert np.ptp(ours.volts) > 5 * step
    np.testing.assert_allclose(trace.voltage, ours.volts, rtol=0, atol=step)
    np.testing.assert_allclose(np.diff(trace.time), ours.interval, rtol=1e-6)

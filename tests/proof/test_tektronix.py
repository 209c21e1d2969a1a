"""scpi-instrument-control reads the record that our driver has just taken."""

import numpy as np
import pytest


def test_scpi_control_gets_the_same_volts_from_big_endian_bytes(dry_bench):
    scpi_control = pytest.importorskip("scpi_control", reason="scpi-instrument-control is not installed")
    bench = dry_bench("instruments.digitizer.driver=tektronix", preset="lab")
    bench.digitizer.trigger().wait()
    ours = bench.digitizer.waveforms[0]
    with scpi_control.Oscilloscope("127.0.0.1", bench.rack.servers["digitizer"].port) as client:
        assert client.channel1.coupling == "DC"
        trace = client.get_waveform(1)
    step, margin = trace.voltage_scale / 25, (len(trace.voltage) - len(ours.volts)) // 2
    assert np.ptp(ours.volts) > 5 * step
    np.testing.assert_allclose(trace.voltage[margin:][: len(ours.volts)], ours.volts, rtol=0, atol=step)
    np.testing.assert_allclose(np.diff(trace.time), ours.interval)
    assert trace.time[len(trace.time) // 2] == pytest.approx(0, abs=ours.interval)

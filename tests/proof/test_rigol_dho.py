"""pydho800 reads the record that our driver has just taken."""

import numpy as np
import pytest


def test_pydho800_gets_the_same_volts_as_text_and_the_same_settings(dry_bench):
    pydho800 = pytest.importorskip("pydho800.pydho800", reason="pydho800 is not installed")
    bench = dry_bench("instruments.digitizer.driver=rigol-dho", preset="lab")
    bench.digitizer.trigger().wait()
    ours = bench.digitizer.waveforms[0]
    with pydho800.PYDHO800("127.0.0.1", bench.rack.servers["digitizer"].port, rawMode=True) as client:
        assert client.get_run_mode() == pydho800.OscilloscopeRunMode.STOP
        assert client.get_channel_coupling(0) == pydho800.OscilloscopeCouplingMode.DC
        assert client.get_channel_probe_ratio(0) == 1
        assert 10 * client.get_timebase_scale() == pytest.approx(bench.digitizer.window.get())
        assert float(client.get_memory_depth()) == 10_000
        trace = client.query_waveform(0)
    np.testing.assert_allclose(trace["y"], ours.volts, atol=2e-7)
    np.testing.assert_allclose(np.diff(trace["x"]), ours.interval)

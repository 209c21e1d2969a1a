"""Other people's clients read the record that our driver has just taken."""

import numpy as np
import pytest


@pytest.fixture
def scope(dry_bench):
    scope = dry_bench(preset="lab").digitizer
    scope.trigger().wait()
    return scope


def test_keyoscacquire_gets_the_same_volts_from_signed_words(scope, monkeypatch):
    keyoscacquire = pytest.importorskip("keyoscacquire", reason="keyoscacquire is not installed")
    monkeypatch.setenv("PYVISA_LIBRARY", "@py")
    ours = scope.waveforms[0]
    with keyoscacquire.Oscilloscope(scope.address, verbose=False) as client:
        assert (client.acq_type, client.active_channels, client.is_running()) == ("HRES", [1], False)
        times, volts, _ = client.get_trace()
        assert client.get_full_error_queue(verbose=False) == []
    np.testing.assert_allclose(volts[:, 0], ours.volts, atol=1e-9)
    np.testing.assert_allclose(np.diff(times[:, 0]), ours.interval)


@pytest.mark.filterwarnings("ignore:It is not known whether this device:FutureWarning")
def test_pymeasure_gets_the_same_volts_as_text_and_the_same_settings(scope):
    keysight = pytest.importorskip("pymeasure.instruments.keysight", reason="PyMeasure is not installed")
    ours = scope.waveforms[0]
    client = keysight.KeysightDSOX1102G(scope.address, visa_library="@py", read_termination="\n")
    try:
        volts, preamble = client.download_data("channel1", points=1000)
        assert (client.ch1.coupling, client.ch1.probe_attenuation) == ("dc", 1)
        assert client.timebase_range == scope.window.get()
        assert abs(client.ch1.offset - scope.dc.get()) < client.ch1.range / 4
    finally:
        client.adapter.close()
    np.testing.assert_allclose(volts, ours.volts, atol=1e-7)
    assert (preamble["type"], preamble["xincrement"]) == ("HRES", ours.interval)

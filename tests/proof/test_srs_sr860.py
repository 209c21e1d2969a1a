"""Other people's clients see the state that our driver has set, and read the buffer that it has filled."""

import contextlib
import math

import numpy as np
import pytest

PEAK = 0.02


@pytest.fixture
def bench(dry_bench):
    bench = dry_bench("instruments.digitizer.driver=srs-sr860", "instruments.digitizer.options.dc_input=1")
    bench.rack.bench.generators["signal"].frequency += 100e3
    bench.rack.bench.detector = lambda time: (np.array([0.5, PEAK], complex), 1e-15)
    bench.digitizer.trigger().wait()
    return bench


def peak_of(x, y):
    """Over the 625 samples of our driver's window."""
    return math.sqrt(2) * math.hypot(x[:625].mean(dtype=float), y[:625].mean(dtype=float))


def test_the_makers_client_gets_the_same_volts_and_settings(bench):
    srs = pytest.importorskip("srsinst.sr860", reason="srsinst.sr860 is not installed", exc_type=ImportError)
    client = srs.SR860("tcpip", "127.0.0.1", bench.rack.servers["digitizer"].port)
    try:
        assert client.check_id()[0] == "SR860"
        signal = client.signal
        assert (signal.time_constant, signal.filter_slope, signal.voltage_input_range) == (3e-6, 24, 0.1)
        assert (client.ref.frequency, client.capture.rate) == (100e3, 625e3)
        assert peak_of(*client.capture.get_all_data()) == pytest.approx(bench.digitizer.amplitude.get(), 1e-7)
        assert client.aux.input[0] == pytest.approx(bench.digitizer.dc.get(), abs=2e-3)
    finally:
        client.disconnect()


def test_qcodes_gets_the_same_volts_and_settings(bench):
    srs = pytest.importorskip("qcodes.instrument_drivers.stanford_research", reason="QCoDeS is not installed")
    bench.rack.servers["digitizer"].emulator.greets = False
    with contextlib.closing(srs.SR860("lock_in", bench.digitizer.address, visalib="@py")) as client:
        assert (client.time_constant(), client.filter_slope(), client.adv_filter()) == (3e-6, 24, "OFF")
        assert (client.input_coupling(), client.reference_source(), client.input_range()) == (
            "ac",
            "INT",
            0.1,
        )
        assert (client.buffer.capture_config(), client.sensitivity()) == ("X,Y", 1)
        assert math.sqrt(2) * abs(client.complex_voltage()) == pytest.approx(PEAK, rel=0.01)


def test_pymeasure_gets_the_same_volts_and_our_driver_undoes_its_settings(bench):
    srs = pytest.importorskip("pymeasure.instruments.srs", reason="PyMeasure is not installed")
    bench.rack.servers["digitizer"].emulator.greets = False
    client = srs.SR860(bench.digitizer.address, visa_library="@py", read_termination="\n")
    try:
        assert math.sqrt(2) * math.hypot(*client.snap("X", "Y")) == pytest.approx(PEAK, rel=0.01)
        client.time_constant = 0.1
        assert client.time_constant == 0.1
        bench.digitizer.trigger().wait()
        assert (client.time_constant, client.frequency) == (3e-6, 100e3)
    finally:
        client.adapter.close()

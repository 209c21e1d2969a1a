"""Other people's clients and our driver see each other's settings."""

import contextlib

import pytest


@pytest.fixture
def lo(dry_bench):
    lo = dry_bench().lo
    lo.frequency.put(6_950_123_456.78)
    lo.power.put(-17.25)
    lo.output.put(True)
    return lo


def ours(lo):
    assert lo.link.query(":SYST:ERR?") == '+0,"No error"'
    return lo.frequency.get(), lo.power.get(), lo.output.get()


@pytest.mark.parametrize(
    ("maker", "model", "switch"),
    [("Keysight", "KeysightN5183B", "rf_output"), ("agilent", "AgilentE8257D", "output_enabled")],
)
def test_qcodes(lo, maker, model, switch):
    drivers = pytest.importorskip(f"qcodes.instrument_drivers.{maker}", reason="QCoDeS is not installed")
    with contextlib.closing(getattr(drivers, model)("generator", lo.address, visalib="@py")) as client:
        output = getattr(client, switch)
        assert (client.frequency(), client.power(), output()) == (6_950_123_456.78, -17.25, True)
        client.frequency(7.1e9)
        client.power(-3.5)
        output(False)
        assert not output()
    assert ours(lo) == (7.1e9, -3.5, False)


@pytest.mark.filterwarnings("ignore:It is not known whether this device:FutureWarning")
def test_pymeasure(lo):
    agilent = pytest.importorskip("pymeasure.instruments.agilent", reason="PyMeasure is not installed")
    client = agilent.Agilent8257D(lo.address, visa_library="@py", read_termination="\n")
    with contextlib.closing(client.adapter):
        assert (client.frequency, client.power, client.is_enabled) == (6_950_123_456.78, -17.25, True)
        client.frequency, client.power = 7.1e9, -3.5
        client.disable()
        assert not client.is_enabled
    assert ours(lo) == (7.1e9, -3.5, False)

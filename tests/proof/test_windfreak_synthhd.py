"""The windfreak package, on a pseudo-terminal, and our driver see each other's settings."""

import contextlib

import pytest


def test_windfreak(dry_bench, pseudo_terminal):
    windfreak = pytest.importorskip("windfreak", reason="windfreak is not installed")
    drivers = (f"instruments.{role}.driver=windfreak-synthhd" for role in ("lo", "signal"))
    bench = dry_bench(*drivers, "instruments.signal.channel=2")
    settings = {bench.lo: (6.9458e9, -17.25, True), bench.signal: (6.9459e9, -31.5, False)}
    for ours, values in settings.items():
        for setting, value in zip((ours.frequency, ours.power, ours.output), values, strict=True):
            setting.put(value)

    with contextlib.closing(windfreak.SynthHD(pseudo_terminal(bench.rack.servers["lo"].port))) as client:
        assert client.model == "SynthHD v2"
        for theirs, (ours, values) in zip(client, settings.items(), strict=True):
            assert (theirs.frequency, theirs.power, theirs.enable) == pytest.approx(values, abs=0.01)
            assert (theirs.lock_status, theirs.calibrated, theirs.channel_spacing) == (values[2], True, 100)
            assert (theirs.frequency_range["start"], theirs.frequency_range["stop"]) == ours.frequency_range
        client.init()
        client.reference_mode = "external"
        client[1].frequency, client[1].power, client[1].enable = 7.1e9, -3.5, True
        assert client[1].enable
    signal = bench.signal
    assert (signal.frequency.get(), signal.power.get(), signal.output.get()) == (7.1e9, -3.5, True)
    assert (bench.lo.frequency.get(), bench.lo.output.get()) == (10e6, False)
    assert signal.reference.get() == "external"

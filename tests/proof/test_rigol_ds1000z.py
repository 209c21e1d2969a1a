"""QCoDeS reads the record that our driver has just taken."""

import contextlib

import numpy as np
import pytest


def test_qcodes_gets_the_same_volts_from_words_and_the_same_settings(dry_bench):
    rigol = pytest.importorskip("qcodes.instrument_drivers.rigol", reason="QCoDeS is not installed")
    scope = dry_bench("instruments.digitizer.driver=rigol-ds1000z", preset="lab").digitizer
    scope.trigger().wait()
    ours = scope.waveforms[0]
    with contextlib.closing(rigol.RigolDS1074Z("rigol", scope.address, visalib="@py")) as client:
        channel = client.channels[0]
        assert (client.trigger_edge_source(), client.data_source()) == ("ch1", "ch1")
        assert (client.waveform_xincrem(), channel.vertical_scale()) == (ours.interval, 1e-3)
        # Its check of the shape believes the 1200 points that this scope claims for any record.
        volts = channel.trace.get_raw()
    np.testing.assert_allclose(volts, ours.volts, atol=1e-9)
    assert volts.mean() == pytest.approx(scope.dc.get(), abs=1e-6)

"""A rail's pivot off the cell's middle, and horns polarised in the rail's plane."""

import math
from dataclasses import replace

import numpy as np
import pytest

import labctl
from labctl.analysis.theory.receiver import Atoms, Branch, Horn, Receiver
from labctl.analysis.theory.response.aperture import beat_amplitude, beat_phasor, gain
from labctl.analysis.theory.response.photocurrent import photocurrent
from labctl.benchfile.load import load_bench

BOTH = Receiver(
    atoms=Atoms("measured", 42.4, 2.08e-5),
    lo=Horn(0.03, 0.5, 0.6, 0.02, -0.03),
    signal=Horn(1e-6, 0.3, 0.9, -0.01, 0.04),
    branches=(Branch(0.3, -0.7, 0.8, 1.0),),
    polarised_in_plane=True,
)


@pytest.mark.parametrize(
    ("key", "errors"), [("along", [0.382, 0.3297, 0.1899]), ("toward", [0, -0.1899, -0.3297])]
)
def test_the_pivot_turns_the_beam_by_the_reference_values(key, errors):
    receiver = load_bench(
        "paper", ["lo.distance=1.5m", "signal.distance=1.5m", f"lo.pivot_{key}=1cm"]
    ).receiver()
    offsets = np.linspace(-0.5, 0.5, 1001)
    for rail, error in zip((0, 30, 60), errors, strict=True):
        rail_there = replace(receiver, lo=replace(receiver.lo, angle=math.radians(rail)))
        assert math.degrees(rail_there.aligned().signal.angle) - rail == pytest.approx(error, abs=1e-4)
        # The near field pulls the peak a little, with or without the pivot.
        centred = replace(receiver, lo=Horn(1, 0, 1.5))
        peaks = [
            gain(r, math.radians(rail), np.radians(rail + offsets)).argmax() for r in (centred, receiver)
        ]
        assert np.diff(offsets[peaks]) == pytest.approx(error, abs=0.01)


def test_fields_30_degrees_apart_beat_by_the_reference_value():
    angles = ["lo.angle=40", "signal.angle=10"]
    across, within = (
        load_bench("paper", [*angles, f"lo.polarisation={p}"]).receiver() for p in ("across", "in-plane")
    )
    assert 20 * np.log10(beat_amplitude(within) / beat_amplitude(across)) == pytest.approx(-1.2494, abs=1e-4)
    assert not within.ideal
    assert within.idealised() == across


def test_the_beat_is_that_of_vector_fields_from_the_horns_true_places():
    z, k = (np.arange(20_000) + 0.5) / 20_000 * 0.16 - 0.08, math.tau / BOTH.wavelength

    def field(angle, radius, along=0.0, toward=0.0):
        horn = np.array([radius * math.sin(angle) + along, radius * math.cos(angle) + toward])
        ray = horn[:, None] + [z, 0 * z]
        r = np.hypot(*ray)
        return np.array([ray[1], -ray[0]]) / r * radius / r * np.exp(-1j * k * (r - np.hypot(*horn)))

    lo = field(0.5, 0.6, 0.02, -0.03) + 0.3 * np.exp(1j) * field(-0.7, 0.8)
    expected = np.mean((field(0.3, 0.9, -0.01, 0.04) * lo.conj()).sum(axis=0) / np.linalg.norm(lo, axis=0))
    on_beam = beat_phasor(BOTH.idealised(), 0.0, 0.0)
    assert beat_phasor(BOTH) / on_beam == pytest.approx(expected, rel=1e-6)
    assert beat_phasor(BOTH, [0.1, 0.5], [[0.3], [0.2]])[0, 1] / on_beam == pytest.approx(expected, rel=1e-6)
    assert photocurrent(BOTH).harmonics[1] / on_beam == pytest.approx(expected, rel=1e-4)


def test_a_signal_at_right_angles_adds_to_the_lo_in_power_and_does_not_beat():
    crossed = Receiver(lo=Horn(0.04, math.pi / 4), signal=Horn(0.03, -math.pi / 4), polarised_in_plane=True)
    dc, beat = photocurrent(crossed).harmonics
    assert dc == pytest.approx(photocurrent(Receiver(lo=Horn(0.05), signal=Horn(0))).harmonics[0], rel=1e-9)
    assert beat == 0


def test_a_dry_run_with_both_stated_fits_the_truth(dry_bench, tmp_path):
    stated = ["lo.distance=1m", "lo.pivot_along=2cm", "lo.pivot_toward=-3cm", "lo.polarisation=in-plane"]
    bench = dry_bench(*stated, "sim.signal.angle=12", "sim.cell.length=15cm")
    result = labctl.fit(labctl.sweep(bench, -50, 50, 35, data=tmp_path)).to_dict()
    assert result["verdict"] == "consistent"
    for name, true, widest in (("signal_angle_deg", 12, 0.1), ("length_m", 0.15, 0.001)):
        found = result["parameters"][name]
        assert abs(found["value"] - true) < 3 * found["sigma"] < 3 * widest

"""The digitizer, measured through the whole chain against the paper's formulas written out afresh."""

import math

import numpy as np
import pytest
from scipy import constants

import labctl
from labctl.runs.sweep_data import columns

MEASURED = ("atoms.model=measured", "atoms.attenuation=42.4 1/m", "atoms.slope=2.08e-5 s/m")


def paper_amplitude(length, transmission):
    photon = constants.h * constants.c / 852.347e-9
    dc = constants.e * 0.8 * 120e-6 / photon * transmission**2 * math.exp(-42.4 * length)
    dipole = 1443.48 * constants.e * constants.value("Bohr radius")
    return dc * length * 2.08e-5 * dipole / constants.hbar * 154.9e-6


# The SNRs in 10 us come from direct quadrature of the paper's integrals.
@pytest.mark.parametrize(("length", "gain", "snr_db"), [(0.01, 3e4, 16.977), (0.21, 1e8, 25.663)])
def test_amplitude_and_scatter_agree_with_the_theory(dry_bench, length, gain, snr_db):
    amplitudes, sigmas, snrs = [], [], []
    for seed in range(4):
        keys = (f"cell.length={length}m", "cell.window_transmission=1", f"detector.gain={gain}V/A")
        bench = dry_bench(*MEASURED, *keys, "instruments.digitizer.window=0.1234ms", seed=seed)
        for role, offset in (("lo", 0), ("signal", 100e3)):
            getattr(bench, role).frequency.put(6.9458e9 + offset)
            getattr(bench, role).power.put(bench.levels[role])
            getattr(bench, role).output.put(True)
        for _ in range(250):
            bench.digitizer.trigger().wait()
            amplitudes.append(bench.digitizer.amplitude.get())
            sigmas.append(bench.digitizer.sigma.get())
            snrs.append(bench.digitizer.snr.get())
    expected_db = snr_db + 10 * math.log10(12.34)
    assert np.mean(amplitudes) == pytest.approx(gain * paper_amplitude(length, 1), rel=0.01)
    assert 20 * math.log10(np.mean(amplitudes) / np.std(amplitudes)) == pytest.approx(expected_db, abs=0.5)
    assert 20 * math.log10(np.mean(amplitudes) / np.mean(sigmas)) == pytest.approx(expected_db, abs=0.5)
    assert np.mean(snrs) == pytest.approx(expected_db, abs=0.5)


def test_a_beat_off_its_nominal_frequency_is_found_and_held_in_the_nulls(dry_bench, tmp_path):
    # 1 ppm is seven bins of the window, and the signal is not where it is believed to be.
    bench = dry_bench("sim.flaws.reference_offset=1e-6", "sim.signal.angle=15.65deg")
    data = columns(labctl.sweep(bench, 0, 30, 16, data=tmp_path))
    assert data["beat_frequency_hz"] == pytest.approx(106_945.9, abs=20)
    assert data["snr_db"][0] < 12
    assert data["snr_db"].max() > 44


def test_a_beat_that_wanders_is_followed(dry_bench, tmp_path):
    bench = dry_bench()

    def wander(name, document):
        if name == "event":
            bench.rack.bench.generators["signal"].frequency += 30
            bench.signal.frequency.setpoint = None  # a reference drifts without the generator knowing

    data = columns(labctl.sweep(bench, -1, 1, 30, data=tmp_path, callbacks=[wander]))
    assert data["beat_frequency_hz"][-1] > 100_900
    assert np.ptp(data["amplitude_v"]) < 0.05 * data["amplitude_v"].mean()


def test_noise_alone_is_not_taken_for_a_beat(dry_bench, tmp_path):
    run = labctl.sweep(dry_bench("sim.signal.field=1pV/m"), -10, 10, 21, data=tmp_path)
    data = columns(run)
    assert "no beat was found" in run.warnings[0]
    assert set(data["beat_frequency_hz"]) == {100e3}
    assert np.mean((data["amplitude_v"] / data["sigma_v"]) ** 2) == pytest.approx(2, abs=1.2)


def test_a_detector_beyond_every_range_is_flagged(dry_bench, tmp_path):
    run = labctl.sweep(dry_bench("detector.gain=1e10V/A"), -1, 1, 2, data=tmp_path)
    assert columns(run)["flagged"].all()
    assert "clipped" in run.warnings[-1]


def test_a_large_dc_level_does_not_hide_the_beat(dry_bench, tmp_path):
    # About 7 V, which the scope can offset only on its wider ranges.
    data = columns(labctl.sweep(dry_bench("detector.gain=1e8V/A"), -1, 1, 3, data=tmp_path))
    assert not data["flagged"].any()
    assert data["dc_v"] == pytest.approx(7, abs=0.1)
    assert data["snr_db"] == pytest.approx(45.3, abs=1.5)


def test_averaging_shrinks_the_error_bar(dry_bench, tmp_path):
    one, many = (
        columns(labctl.sweep(dry_bench(f"instruments.digitizer.averages={n}"), -1, 1, 5, data=tmp_path))
        for n in (1, 9)
    )
    assert many["sigma_v"].mean() == pytest.approx(one["sigma_v"].mean() / 3, rel=0.1)
    assert set(many["averages"]) == {9}


def test_a_window_shorter_than_a_period_is_refused(dry_bench, tmp_path):
    with pytest.raises(labctl.InputError, match=r"instruments\.digitizer\.window"):
        labctl.sweep(dry_bench("instruments.digitizer.window=5us"), data=tmp_path)


@pytest.mark.parametrize("preset", ["paper", "lab"])
def test_a_dc_level_that_changes_at_every_point_is_followed_without_a_beat(dry_bench, preset):
    bench = dry_bench(preset=preset)
    scope, simulated, pulls = bench.digitizer, bench.rack.bench, []
    gain = simulated.detector_gain
    bench.lo.frequency.put(bench.receiver.frequency)
    bench.lo.power.put(bench.levels["lo"])
    bench.lo.output.put(True)
    for factor in [*np.linspace(1, 1.05, 20), *np.geomspace(0.01, 8, 20), 1]:
        simulated.detector_gain = gain * factor
        scope.trigger().wait()
        harmonics, density = simulated.detector(scope.time.get())
        level, light_noise = harmonics[0].real, math.sqrt(density / scope.window.get())
        assert not scope.clipped.get()
        # Above 2 V the scope cannot offset its narrow ranges, and its own noise shows.
        assert scope.dc_sigma.get() < 2 * light_noise + (1e-6 if level < 2 else 1e-4 * level)
        pulls.append((scope.dc.get() - level) / scope.dc_sigma.get())
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=0.35)

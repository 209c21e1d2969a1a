"""The digitizer, measured through the whole chain against the paper's formulas written out afresh."""

import math

import numpy as np
import pytest
from scipy import constants

import labctl
from labctl.runs.sweep_data import columns

RIGOLS = ["rigol-ds1000z", "rigol-dho"]
SCOPES = ["keysight-infiniivision", *RIGOLS]
MEASURED = ("atoms.model=measured", "atoms.attenuation=42.4 1/m", "atoms.slope=2.08e-5 s/m")


def paper_amplitude(length, transmission):
    photon = constants.h * constants.c / 852.347e-9
    dc = constants.e * 0.8 * 120e-6 / photon * transmission**2 * math.exp(-42.4 * length)
    dipole = 1443.48 * constants.e * constants.value("Bohr radius")
    return dc * length * 2.08e-5 * dipole / constants.hbar * 154.9e-6


def test_amplitude_and_scatter_agree_with_the_theory(dry_bench):
    pulls = []
    # The SNRs in 10 us come from direct quadrature of the paper's integrals.
    for seed, (length, gain, snr_db) in enumerate([(0.01, 3e4, 16.977), (0.21, 1e8, 25.663)] * 2):
        keys = (f"cell.length={length}m", "cell.window_transmission=1", f"detector.gain={gain}V/A")
        bench = dry_bench(*MEASURED, *keys, "instruments.digitizer.window=0.1234ms", seed=seed)
        for role, offset in (("lo", 0), ("signal", 100e3)):
            getattr(bench, role).frequency.put(6.9458e9 + offset)
            getattr(bench, role).power.put(bench.levels[role])
            getattr(bench, role).output.put(True)
        scope, readings = bench.digitizer, []
        for _ in range(250):
            scope.trigger().wait()
            readings.append((scope.amplitude.get(), scope.sigma.get(), scope.snr.get()))
        amplitudes, sigmas, snrs = np.transpose(readings)
        expected_db = snr_db + 10 * math.log10(12.34)
        assert amplitudes.mean() == pytest.approx(gain * paper_amplitude(length, 1), rel=0.01)
        assert 20 * math.log10(amplitudes.mean() / sigmas.mean()) == pytest.approx(expected_db, abs=0.5)
        assert snrs.mean() == pytest.approx(expected_db, abs=0.5)
        pulls.append((amplitudes / amplitudes.mean() - 1) * 10 ** (expected_db / 20))
    assert 20 * math.log10(np.std(pulls)) == pytest.approx(0, abs=0.5)


def test_a_beat_off_its_nominal_frequency_is_found_and_held_in_the_nulls(dry_bench, tmp_path):
    # 1 ppm is seven bins of the window, and the signal is not where it is believed to be.
    bench = dry_bench("sim.flaws.reference_offset=1e-6", "sim.signal.angle=15.65deg")
    data = columns(labctl.sweep(bench, 0, 30, 16, data=tmp_path))
    assert data["beat_frequency_hz"] == pytest.approx(106_945.9, abs=20)
    assert data["snr_db"][0] < 12
    assert data["snr_db"].max() > 44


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


@pytest.mark.parametrize(("preset", "driver"), [("paper", SCOPES[0]), *(("lab", scope) for scope in SCOPES)])
def test_a_dc_level_that_changes_at_every_point_is_followed_without_a_beat(dry_bench, preset, driver):
    bench = dry_bench(f"instruments.digitizer.driver={driver}", preset=preset)
    scope, simulated, pulls = bench.digitizer, bench.rack.bench, []
    gain = simulated.detector_gain
    bench.lo.frequency.put(bench.receiver.frequency)
    bench.lo.power.put(bench.levels["lo"])
    bench.lo.output.put(True)
    for factor in [*np.linspace(1, 1.05, 15), *np.geomspace(0.01, 8, 15), 1]:
        simulated.detector_gain = gain * factor
        scope.trigger().wait()
        harmonics, density = simulated.detector(scope.time.get())
        level, light_noise = harmonics[0].real, math.sqrt(density / scope.window.get())
        assert not scope.clipped.get()
        # Above 1 or 2 V a scope cannot offset its narrow ranges, and its own noise shows.
        assert scope.dc_sigma.get() < 2 * light_noise + (1e-6 if level < 1 else 1e-4 * level)
        pulls.append((scope.dc.get() - level) / scope.dc_sigma.get())
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=0.35)


def scope_and_emulator(dry_bench, driver, *overrides):
    bench = dry_bench(f"instruments.digitizer.driver={driver}", *overrides, preset="lab")
    return bench.digitizer, bench.rack.servers["digitizer"].emulator


def test_a_dc_level_that_the_scope_cannot_offset_is_named_once(dry_bench, tmp_path):
    bench = dry_bench("detector.gain=1e5V/A", "sim.flaws.reference_offset=0", preset="lab")
    (warning,) = labctl.sweep(bench, -1, 1, 3, data=tmp_path).warnings
    assert "Lower the detector's gain" in warning


@pytest.mark.parametrize("driver", SCOPES)
def test_whatever_the_last_user_left_and_a_knob_turned_later_do_not_scale_a_reading(dry_bench, driver):
    scope, emulator = scope_and_emulator(dry_bench, driver, "instruments.digitizer.channel=2")
    channel, level = emulator.channels[2], emulator.bench.detector(0)[0][0].real
    channel.coupling, channel.inverted = "AC", True
    for _ in range(2):
        channel.probe = 10
        scope.trigger().wait()
        assert scope.dc.get() == pytest.approx(level, rel=1e-3)
    assert "settings were changed" in scope.incidents[0]


@pytest.mark.parametrize("driver", SCOPES)
def test_the_signal_does_not_trigger_the_scope_at_an_unknown_time(dry_bench, driver):
    scope, emulator = scope_and_emulator(dry_bench, driver)
    emulator.trigger_level = emulator.bench.detector(0)[0][0].real
    scope.trigger().wait()
    assert emulator.running_until - math.prod(emulator._timebase()) / 2 == pytest.approx(
        scope.time.get(), abs=1e-4
    )


@pytest.mark.parametrize("driver", SCOPES)
def test_a_record_that_comes_twice_is_refused(dry_bench, driver):
    scope, emulator = scope_and_emulator(dry_bench, driver)
    scope.trigger().wait()
    emulator._sent = lambda steps, old=emulator.records[1].steps: old[(len(old) - len(steps)) // 2 :][
        : len(steps)
    ]
    with pytest.raises(labctl.InstrumentError, match="last waveform again"):
        scope.trigger().wait()


@pytest.mark.parametrize("driver", RIGOLS)
def test_the_stop_of_the_last_record_is_not_taken_for_that_of_the_next(dry_bench, driver):
    # https://github.com/ngscopeclient/scopehal/pull/359
    scope, emulator = scope_and_emulator(dry_bench, driver)
    emulator.stale_seconds = 0.3
    scope.trigger().wait()
    emulator.bench.detector_gain *= 1.001
    scope.trigger().wait()
    assert scope.dc.get() == pytest.approx(emulator.bench.detector(scope.time.get())[0][0].real, rel=1e-4)
    assert not scope.incidents


@pytest.mark.parametrize("driver", RIGOLS)
def test_no_points_just_after_a_single_trigger_are_waited_out(dry_bench, driver):
    # https://github.com/ngscopeclient/scopehal/issues/803
    scope, emulator = scope_and_emulator(dry_bench, driver)
    emulator.empty_seconds = 0.1
    scope.trigger().wait()
    assert not scope.incidents
    emulator.empty_seconds = math.inf
    with pytest.raises(labctl.InstrumentError, match="did not fill its memory"):
        scope.link.timeout = 0.3
        scope.trigger().wait()


@pytest.mark.parametrize(
    ("driver", "identity"),
    [
        (SCOPES[0], "KEYSIGHT TECHNOLOGIES,DSOX1202G,CN1,02.10"),
        (SCOPES[0], "AGILENT TECHNOLOGIES,DSO-X 2012A,MY1,02.43"),
        (SCOPES[1], "RIGOL TECHNOLOGIES,DS1202Z-E,DS1,00.06.02"),
        (SCOPES[2], "RIGOL TECHNOLOGIES,DHO802,DHO1,00.01.04"),
    ],
)
def test_a_channel_that_the_model_lacks_is_named(dry_bench, driver, identity):
    scope, emulator = scope_and_emulator(dry_bench, driver, "instruments.digitizer.channel=3")
    emulator.identity = identity
    assert "has 2 channels" in scope.problems()[0].text


def test_more_samples_can_be_asked_for(dry_bench):
    scope, _ = scope_and_emulator(
        dry_bench, SCOPES[0], "instruments.digitizer.options.samples_per_period=100"
    )
    scope.trigger().wait()
    assert scope.waveforms[0].interval == pytest.approx(1e-7)
    with pytest.raises(labctl.InputError, match="samples_per_period"):
        scope_and_emulator(dry_bench, SCOPES[0], "instruments.digitizer.options.samples_per_period=2")

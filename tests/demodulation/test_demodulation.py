"""Against least squares in the time domain, and against the scatter over many records."""

import itertools
import math

import numpy as np
import pytest

from labctl.analysis.demodulation import demodulate, find_tone
from labctl.analysis.errors import InputError

SIZE = 500
TIME = np.arange(SIZE) / SIZE  # the record lasts 1 s, so a frequency is a number of periods
BESIDES = {
    "nothing": lambda phase: 0,
    "harmonics": lambda phase: np.cos(2 * phase + 1) + 0.5 * np.cos(3 * phase),
    "a comb from half its frequency": lambda phase: 4 * np.cos(phase / 2) + np.cos(1.5 * phase),
    "drift": lambda phase: 4 * TIME + 2 * TIME**2,
    "another tone": lambda phase: 4 * np.cos(phase + math.tau * 4.6 * TIME + 2),
}


def noise(random, slope=0):
    """Its density goes as frequency to the power `slope`. A part of a longer record does not wrap around."""
    spectrum = np.fft.rfft(random.normal(size=4 * SIZE))
    spectrum[1:] *= (np.arange(1, spectrum.size) / 200) ** (slope / 2)
    return np.fft.irfft(spectrum)[:SIZE]


def errors_in_sigmas(measure, periods, besides, count, slope=0):
    random, errors = np.random.default_rng(1), []
    for _ in range(count):
        phase = math.tau * (periods * TIME + random.random())
        tone = measure(50 + 3 * np.cos(phase) + BESIDES[besides](phase) + 0.5 * noise(random, slope))
        errors.append((tone.amplitude - 3) / tone.sigma)
    return np.array(errors)


def assert_standard_normal(errors):
    assert abs(errors.mean()) < 3.5 / math.sqrt(errors.size)
    assert abs(errors.std() - 1) < 3.5 / math.sqrt(2 * errors.size)


@pytest.mark.parametrize("periods", [1.3, 2.5, 40.37, 240.2])
def test_it_agrees_with_least_squares_in_time(periods):
    phase = math.tau * periods * TIME
    samples = 5 + 2 * np.cos(phase + 0.7) + 0.1 * noise(np.random.default_rng(0))
    design = np.c_[np.cos(phase), -np.sin(phase), np.ones(SIZE)]
    cosine, sine, dc = np.linalg.lstsq(design, samples)[0]
    tone = demodulate(samples, 1 / SIZE, periods)
    sigma = 0.1 * math.sqrt(np.linalg.inv(design.T @ design).diagonal()[:2].mean())
    assert tone.sigma == pytest.approx(sigma, rel=0.15)
    assert tone.amplitude == pytest.approx(math.hypot(cosine, sine), abs=sigma / 4)
    assert tone.phase == pytest.approx(math.atan2(sine, cosine), abs=sigma / 8)
    assert tone.dc == pytest.approx(dc, abs=sigma / 4)


@pytest.mark.parametrize(
    ("periods", "besides"),
    [
        *itertools.product([1.3, 7.5, 60.37], ["nothing", "harmonics", "drift", "another tone"]),
        (4.4, "a comb from half its frequency"),
    ],
)
def test_the_amplitude_is_unbiased_and_its_sigma_honest(periods, besides):
    assert_standard_normal(errors_in_sigmas(lambda x: demodulate(x, 1 / SIZE, periods), periods, besides, 60))


@pytest.mark.parametrize("slope", [-1, -2])
def test_sigma_is_that_of_the_noise_at_the_tone(slope):
    assert_standard_normal(
        errors_in_sigmas(lambda x: demodulate(x, 1 / SIZE, 30.4), 30.4, "nothing", 60, slope)
    )


@pytest.mark.parametrize(("periods", "besides"), [(1.3, "nothing"), (2.4, "harmonics"), (60.37, "drift")])
def test_a_found_tone_is_as_honest(periods, besides):
    misses = []

    def measure(samples):
        tone = find_tone(samples, 1 / SIZE)
        misses.append((tone.frequency - periods) / tone.frequency_sigma)
        return tone

    assert_standard_normal(errors_in_sigmas(measure, periods, besides, 40))
    assert_standard_normal(np.array(misses))


@pytest.mark.parametrize(("slope", "count"), [(0, 300), (-1, 40)])
def test_noise_is_not_taken_for_a_tone(slope, count):
    random = np.random.default_rng(2)
    assert not any(find_tone(3 + noise(random, slope), 1 / SIZE) for _ in range(count))


def test_a_level_or_a_ramp_is_no_tone():
    assert not any(find_tone(samples, 1 / SIZE) for samples in (0 * TIME, 0 * TIME + 0.7, TIME))


def test_a_band_keeps_a_stronger_tone_out():
    samples = np.cos(math.tau * 50.5 * TIME) + 9 * np.cos(math.tau * 70.2 * TIME)
    assert find_tone(samples, 1 / SIZE).frequency == pytest.approx(70.2, abs=1e-3)
    assert find_tone(samples, 1 / SIZE, (45, 55)).amplitude == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("samples", "interval", "frequency", "cause"),
    [
        (TIME, 1 / SIZE, 0.5, "less than one period"),
        (TIME, 1 / SIZE, 250, "half the sample rate"),
        (TIME, 0, 10, "positive"),
        (TIME[:5], 1, 0.3, "at least 8"),
        (TIME * math.nan, 1 / SIZE, 10, "not finite"),
    ],
)
def test_what_cannot_be_measured_is_refused(samples, interval, frequency, cause):
    with pytest.raises(InputError, match=cause):
        demodulate(samples, interval, frequency)


@pytest.mark.parametrize("periods", [0.75, 1.0, 1.25, 1.47, 1.7, 2.2, 4.6])
@pytest.mark.parametrize("order", [2, 3, 7, "square"])
def test_few_periods_give_the_fundamental_or_nothing(periods, order):
    random = np.random.default_rng(3)
    phase = math.tau * (periods * TIME + random.random())
    wave = np.sign(np.sin(phase)) if order == "square" else np.sin(phase) + np.sin(order * phase + 2) / 3
    tone = find_tone(wave + 0.02 * noise(random), 1 / SIZE)
    assert (tone is None and periods < 2) or tone.frequency == pytest.approx(periods, rel=0.02)


@pytest.mark.parametrize(
    ("periods", "slow"), [(3.3, 9 * TIME), (20.5, 9 * TIME**2), (31.2, np.sin(8 * TIME) * 5)]
)
def test_a_tone_is_found_on_a_stronger_drift_or_hum(periods, slow):
    samples = np.cos(math.tau * periods * TIME) + slow + 0.1 * noise(np.random.default_rng(4))
    assert find_tone(samples, 1 / SIZE).frequency == pytest.approx(periods, abs=0.05)


@pytest.mark.parametrize(("periods", "hum"), [(18.9, 1.11), (14.1, 1.77), (38.3, 1.42)])
def test_a_tone_near_a_high_multiple_of_a_clean_hum_is_no_harmonic(periods, hum):
    samples = np.cos(math.tau * periods * TIME) + 10 * np.sin(math.tau * hum * TIME + 1)
    tone = find_tone(samples + 0.05 * noise(np.random.default_rng(4)), 1 / SIZE)
    assert tone.frequency == pytest.approx(periods, abs=0.1)

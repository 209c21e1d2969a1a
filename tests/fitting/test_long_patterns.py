"""Patterns so long that their readings are averaged in groups before the fit."""

import numpy as np
import pytest

import labctl
from labctl.analysis.fitting import fit_pattern, pattern_fit
from labctl.analysis.fitting.model.merging import merged

WAVELENGTH, NOISE = 299_792_458 / 7e9, 0.2


def readings(angles, quantity, wavelengths=3.7, noise=NOISE):
    rng = np.random.default_rng(4)
    field = np.sinc(wavelengths * (np.sin(np.radians(angles)) - 0.1))
    amplitude = abs(field + [noise, noise * 1j] @ rng.normal(size=(2, angles.size)))
    value = {"amplitude": amplitude, "power": amplitude**2, "db": 20 * np.log10(amplitude)}[quantity]
    return labctl.Pattern(angles, value, quantity)


@pytest.mark.parametrize(
    ("angles", "quantity"),
    [
        (np.linspace(-60, 60, 40_000), "amplitude"),
        (np.tile(np.linspace(-60, 60, 121), 333), "db"),
        (np.repeat(np.linspace(-60, 60, 4000), 7), "power"),
    ],
)
def test_groups_keep_the_truth_and_the_precision(angles, quantity):
    result = fit_pattern(readings(angles, quantity), frequency=7e9, quick=True)
    assert len(result.patterns[0].value) < 5200
    assert "Averaged the" in result.patterns[0].assumptions[-1]
    angle, length = result.parameters["signal_angle_deg"], result.parameters["length_m"]
    assert angle.value == pytest.approx(np.degrees(np.arcsin(0.1)), abs=3.5 * angle.sigma)
    assert length.value == pytest.approx(3.7 * WAVELENGTH, abs=3.5 * length.sigma)
    # The bound where the phase is known. Magnitudes at this noise lose some of that.
    slopes = np.gradient(
        np.sinc(3.7 * (np.sin(np.radians(angles))[:, None] - [0.0999, 0.1001])), 2e-4, axis=1
    )
    assert 1 < angle.sigma / np.degrees(NOISE / np.linalg.norm(slopes[:, 0])) < 1.6


def test_groups_stay_far_narrower_than_a_narrow_beam():
    pattern = readings(np.linspace(0, 12, 60_000), "amplitude", wavelengths=600, noise=0.01)
    assert merged(pattern)[1] > np.degrees(0.01 / 600)
    [shorter] = pattern_fit._shortened((pattern,), 7e9, 1)
    assert 2 <= shorter.averages <= 5

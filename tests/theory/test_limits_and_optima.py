"""The paper's limiting forms and optima, against its exact SNR and a numerical optimiser."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from labctl.analysis.theory.planning.paper_numbers import paper_forms
from labctl.analysis.theory.receiver import Cell, Horn, Receiver
from labctl.analysis.theory.response.aperture import gain
from labctl.analysis.theory.response.closed_forms import inverse_f, inverse_s
from labctl.analysis.theory.response.lobes import find_lobes
from labctl.analysis.theory.response.plane_waves import amplitude_pattern, beamwidth, grating_lobes


def argmax(function, low, high):
    return minimize_scalar(lambda x: -function(x), bounds=(low, high), options={"xatol": 1e-9}).x


@given(st.floats(-200, 200))
def test_the_inverse_functions_invert(exponent):
    value = 10**exponent
    x, y = inverse_f(value), inverse_s(value)
    assert (x * np.exp(x + 2) / (x + 2), y**2 * np.exp(y)) == pytest.approx((value, value), rel=1e-9, abs=0)


@given(st.floats(-2, 2), st.integers(1, 50), st.floats(0, 0.1))
def test_the_pattern_is_the_sum_over_segments(offset, count, gap):
    centres = Cell(0.16, count, gap).centres()
    expected = np.cos(math.tau * offset * centres / 0.04).mean() * np.sinc(0.16 / count * offset / 0.04)
    assert amplitude_pattern(offset, 0.04, 0.16, count, gap) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("count", [1, 4])
def test_the_limiting_forms_meet_the_exact_snr(count):
    forms = paper_forms(0.99)
    assert forms.snr(2e-4, count, form="short") == pytest.approx(forms.snr(2e-4, count), rel=1e-3)
    fine = replace(forms, wavelength=1e-4)
    assert fine.snr(0.1, count, form="long") == pytest.approx(fine.snr(0.1, count), rel=1e-3)
    for regime in ("short", "long"):
        parts = [1 / forms.snr(0.2, count, form=form) for form in (f"blackbody_{regime}", "shot")]
        assert forms.snr(0.2, count, form=regime) == pytest.approx(1 / sum(parts))


def test_the_closed_form_optima_are_the_peaks_of_their_forms():
    forms = paper_forms(0.9)
    assert forms.best_length() == pytest.approx(
        argmax(lambda x: forms.snr(x, form="long"), 0.01, 0.4), rel=1e-6
    )
    best = argmax(lambda count: forms.snr(0.05, count, form="short"), 2, 60)
    assert forms.best_segments(0.05) == pytest.approx(best, rel=1e-6)
    assert argmax(forms.atomic_aperture, 0.01, 0.2) == pytest.approx(2 / 42.4, rel=1e-6)
    assert forms.best_length(0.1) == pytest.approx(8.86 * forms.wavelength)


@given(st.floats(0.01, 0.3), st.integers(1, 32), st.floats(0, 0.02), st.floats(-1.2, 1.2))
def test_beamwidth_in_closed_form_is_that_of_the_sampled_pattern(length, count, gap, angle):
    receiver = Receiver(cell=Cell(length, count, gap), lo=Horn(0.03, angle))
    lobes = find_lobes(receiver, lambda angles: np.sqrt(gain(receiver, signal_angle=angles)), angle)
    width = beamwidth(receiver)  # None where the beam runs past the cell's axis
    assert lobes.beamwidth == (width and pytest.approx(width, rel=1e-4))


def test_grating_lobes_have_the_full_array_factor():
    receiver = Receiver(cell=Cell(1e-5, 8, 0.1), lo=Horn(0.03, 0.2))
    assert gain(receiver, signal_angle=grating_lobes(receiver)) == pytest.approx(np.ones(3))

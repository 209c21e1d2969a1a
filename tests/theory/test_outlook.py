"""The maxima against the LO's field, and what `predict` says of light, line, bandwidth and ranges."""

import math
from dataclasses import replace

import numpy as np
import pytest

from labctl.analysis.theory.planning.design_limits import Limits
from labctl.analysis.theory.planning.design_search import Search
from labctl.analysis.theory.planning.eit_line import eit_line
from labctl.analysis.theory.planning.lo_maxima import LoMaxima, LoMaximum, describe, lo_maxima, plausible
from labctl.analysis.theory.response.photocurrent import transmitted_dc
from labctl.analysis.theory.response.sensitivity import decibels, snr
from labctl.benchfile.load import load_bench
from labctl.results.bench_theory import predict

PLANE = {"lo.distance": "inf", "signal.distance": "inf"}
MEASURED = {"atoms.model": "measured", "atoms.attenuation": "42.4 1/m", "atoms.slope": "2.08e-5 s/m"}


def test_both_maxima_match_another_solver_and_the_upper_one_survives():
    receiver = load_bench("lab", {"atoms.transit": "35 kHz", "signal.field": "0.1 mV/m"}).receiver()
    found = lo_maxima(receiver, plausible(receiver))
    lower, upper = found.maxima
    assert (lower.field, upper.field) == pytest.approx((0.0064, 0.3693), rel=0.02)
    assert (lower.slope, upper.slope) == pytest.approx((0.9807, -0.4302), rel=0.02)
    assert lower.slope_at_beat > upper.slope_at_beat
    assert found.recommended is upper


@pytest.mark.parametrize(
    ("worst", "least_field", "advice"),
    [
        (0.9, 0.001, "Use the lower one."),
        (0.9, 0.01, "the lower needs a signal below 600 uV/m."),
        (0.3, 0.001, "the lower leads by too little"),
        (0.1, 0.001, "Use the upper one."),
    ],
)
def test_the_lower_maximum_must_lead_clearly_and_suit_the_signal(worst, least_field, advice):
    maxima = LoMaxima((LoMaximum(0.006, 1, 1, worst), LoMaximum(0.37, -0.4, 0.4, 0.2)), 1e3, least_field)
    assert advice in describe(maxima)
    assert (maxima.recommended.field == 0.006) == advice.startswith("Use the lower")


@pytest.mark.parametrize(("preset", "detuning", "span"), [("lab", "3 MHz", 20e6), ("paper", "0 Hz", 0.2e6)])
def test_the_line_is_that_of_a_scan(preset, detuning, span):
    receiver = load_bench(preset, PLANE | {"probe.detuning": detuning}).receiver()
    dark = replace(receiver, lo=replace(receiver.lo, field=0), signal=replace(receiver.signal, field=0))
    scan = np.linspace(-span, span, 41)
    blocked = transmitted_dc(replace(dark, coupling=replace(dark.coupling, rabi=0)))
    rise = (transmitted_dc(dark, coupling_detuning=math.tau * scan) - blocked) / receiver.input_current
    line = eit_line(receiver)
    assert line.height == pytest.approx(rise.max() * receiver.probe.power, rel=0.01)
    fine = np.linspace(-span, span, 4001)
    assert line.width == pytest.approx(np.ptp(fine[np.interp(fine, scan, rise) > rise.max() / 2]), rel=0.03)


def test_bandwidth_and_ranges_mean_what_they_say():
    keys = PLANE | {"lo.field": "350 mV/m", "atoms.lag": True}
    result = predict("lab", keys).to_dict()
    assert result["light_w"] == pytest.approx(0.62636 * 120e-6, rel=1e-3)
    assert result["beat_response_db"] == pytest.approx(-2.09, abs=0.03)
    at_edge = predict("lab", keys | {"signal.beat_frequency": f"{result['bandwidth_hz']} Hz"})
    assert at_edge.beat_response == pytest.approx(math.sqrt(0.5), rel=2e-3)
    rates = {"atoms.transit": "50 kHz", "atoms.dephasing": "200 kHz", "atoms.own_dephasing": "1 MHz"}
    real = predict("lab", keys | rates | {"atoms.calibrated": True}).to_dict()
    assert result["snr_range_db"][0] < real["snr_db"] < result["snr_range_db"][1]
    low, high = result["best_lo_field_range_v_per_m"]
    assert low < real["best_lo_field_v_per_m"] < high
    assert (result["sensitivity_is_floor"], result["snr_range_crosses_null"]) == (True, False)
    assert (real["sensitivity_is_floor"], real["snr_range_db"]) == (False, None)


def test_predict_says_that_labs_lo_may_lie_in_a_null_and_warns_of_contradictions(labctl):
    result = labctl("predict", "--bench", "lab", "--set", "coupling.power=1mW")
    assert "or no beat at all" in result.stdout
    assert "a floor" in result.stdout
    assert "coupling.rabi_frequency is 3 MHz" in result.stderr


def test_what_the_atom_model_lacks_has_a_reason():
    result = predict("paper", MEASURED).to_dict()
    assert result["light_w"] == pytest.approx(120e-6 * 0.995**2 * math.exp(-42.4 * 0.16))
    for key in ("eit_height_w", "eit_width_hz", "bandwidth_hz", "best_lo_field_v_per_m", "snr_range_db"):
        assert result[key] is None
        assert "measured" in result["missing"][key]


@pytest.mark.parametrize(
    "keys",
    [
        {"detector.noise": "1e-22 A^2/Hz"},
        {"noise.blackbody": "physical"},
        {"atoms.lag": True},
        {"probe.intensity_noise": "1e-10 1/Hz"},
        {"atoms.model": "thermal", "probe.diameter": "1 mm"},
    ],
)
def test_design_counts_what_the_closed_form_leaves_out(keys):
    receiver = load_bench("paper", keys).receiver()
    choice = Search(receiver, Limits(), 10e-6, (0.01, 1)).choice(receiver)
    assert choice.snr_db == pytest.approx(decibels(snr(receiver)), abs=1e-6)
    assert (choice.beat_snr_db == choice.snr_db) or not receiver.lagging

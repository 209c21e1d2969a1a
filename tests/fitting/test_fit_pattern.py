import json
import math
from dataclasses import replace

import numpy as np
import pytest
from fit_cases import ANGLES, FREQUENCY, WAVELENGTH, Cell, cramer_rao, measure
from scipy import stats

from labctl.analysis.errors import InputError
from labctl.analysis.fitting import fit_pattern
from labctl.analysis.fitting.inference.measured_beam import measure_beam
from labctl.analysis.fitting.model.noise import Rice
from labctl.analysis.pattern import Pattern
from labctl.analysis.theory.response.aperture import beat_amplitude
from labctl.benchfile.load import load_bench

CELL, SIGMA = Cell(12.0, 0.15), 0.01


def sweep(amplitude=None, angles=ANGLES, seed=1, **more):
    amplitude = CELL.plane(angles) if amplitude is None else amplitude
    readings = measure(np.random.default_rng(seed), amplitude, SIGMA)
    return Pattern(angles, readings, sigma=np.full(angles.size, SIGMA), **more)


def fit(pattern, **keywords):
    return fit_pattern(pattern, **{"frequency": FREQUENCY} | keywords)


def assert_recovers(result, **truth):
    for name, value in truth.items():
        estimate = result.parameters[name]
        assert estimate.value == pytest.approx(value, abs=3.5 * estimate.sigma), name


@pytest.mark.parametrize("captures", [1, 3, 40])
def test_the_likelihood_is_scipys_noncentral_chi_square(captures):
    readings, power, sigma = np.array([0.3, 1.0, 2.5]), np.array([0.01, 0.8, 6.0]), 0.2
    density = stats.ncx2.logpdf((readings / sigma) ** 2, 2 * captures, power / sigma**2)
    cost = Rice(readings, captures, 0.0).terms(power, np.full(3, math.log(sigma))).cost
    assert -cost == pytest.approx(density + np.log(2 * readings / sigma**2), abs=1e-3)


def test_error_bars_are_the_cramer_rao_bound_and_the_width_is_the_sincs():
    result = fit(sweep())
    assert_recovers(result, **CELL.truth)
    for name, bound in cramer_rao(CELL, SIGMA).items():
        assert result.parameters[name].sigma_noise == pytest.approx(bound, rel=0.1)
        assert result.parameters[name].sigma < 1.3 * bound
    edges = np.arcsin(math.sin(math.radians(12)) + np.array([-0.44295, 0.44295]) * WAVELENGTH / 0.15)
    assert result.hpbw_deg.value == pytest.approx(np.degrees(np.ptp(edges)), abs=3 * result.hpbw_deg.sigma)


@pytest.mark.parametrize("segments", [1, 8])
def test_readings_without_any_noise_are_fitted_exactly(segments):
    cell = replace(CELL, segments=segments, pitch=0.03)
    result = fit(Pattern(ANGLES, cell.plane()), segments=segments)
    assert result.verdict == "consistent"
    assert {name: result.parameters[name].value for name in cell.truth} == pytest.approx(cell.truth, rel=1e-4)


def test_any_wavelength_angular_scale_and_level_will_do():
    cell, angles = Cell(20.3, 20.0), np.linspace(19, 21, 151)  # 460 wavelengths
    pattern = sweep(cell.plane(angles), angles)
    result = fit(
        replace(pattern, value=pattern.value * 1e-9, sigma=pattern.sigma * 1e-9), frequency=40 * FREQUENCY
    )
    assert_recovers(result, signal_angle_deg=20.3, length_m=0.5, amplitude=1e-9)


def test_outliers_are_listed_and_flagged_readings_counted():
    pattern = sweep(flagged=ANGLES == 10)
    pattern.value[[20, 70]] = 5, 0
    pattern.value[100] = np.nan
    report = fit(pattern).to_dict()
    assert report["outliers"] == [{"sweep": 1, "reading": 21, "angle_deg": pytest.approx(-40)}]
    assert (report["left_out"], report["points"], report["verdict"]) == (2, 118, "consistent")
    json.dumps(report, allow_nan=False)


def test_a_fixed_value_is_held_and_a_wrong_one_is_noticed():
    result = fit(sweep(), fixed={"length_m": 0.15})
    assert (result.parameters["length_m"].value, result.verdict) == (pytest.approx(0.15), "consistent")
    assert "length_m" not in result.free
    wrong = fit(sweep(), fixed={"length": 0.12})
    assert (wrong.parameters["length_m"].value, wrong.verdict) == (pytest.approx(0.12), "inconsistent")


def test_a_bound_chooses_among_grating_lobes():
    cell = Cell(10.0, 0.004, 4, 1.5 * WAVELENGTH)
    assert len(fit(sweep(cell.plane()), segments=4).alternatives) == 3
    result = fit(sweep(cell.plane()), segments=4, bounds={"signal_angle": (-5, 25)})
    assert_recovers(result, signal_angle_deg=10, pitch_m=cell.pitch)


@pytest.mark.parametrize("free", [["rail_zero"], []])
def test_the_rails_zero_is_fitted_on_request_or_when_it_shows(free):
    result = fit(sweep(CELL.plane(ANGLES + 4)), free=free)
    assert_recovers(result, rail_zero_deg=4, **CELL.truth)
    assert result.parameters["rail_zero_deg"].sigma < 0.7


@pytest.mark.parametrize(
    ("pattern", "advice"),
    [
        (sweep(replace(CELL, segments=4, pitch=0.05).plane(ANGLES[::3]), ANGLES[::3]), "--segments 4"),
        (Pattern(ANGLES[::3], sweep().value[::3] ** 2), "--quantity power"),
    ],
)
def test_a_wrong_setting_is_named_and_gives_no_value(pattern, advice):
    result = fit(pattern)
    assert result.verdict == "inconsistent"
    assert advice in result.warnings[0]
    assert all(estimate.value is None for estimate in result.parameters.values())


def test_an_uncertain_zero_widens_the_angles_error_bar():
    plain, widened = (fit(sweep(), zero_sigma_deg=z).parameters["signal_angle_deg"].sigma for z in (0, 0.05))
    # Off the normal, a turn of the rail moves the sine less.
    assert math.hypot(plain, 0.05 * math.cos(math.radians(45))) < widened < math.hypot(plain, 0.05)


def test_a_freed_reflection_that_is_not_there_gets_no_value():
    result = fit(sweep(), free=["reflection_ratio"])
    assert result.parameters["reflection_ratio"].value is None
    assert_recovers(result, **CELL.truth)


def test_a_joint_fit_shares_the_length():
    patterns = [
        sweep(replace(CELL, angle=a, amplitude=h).plane(), seed=a + 30) for a, h in ((-20, 1), (25, 0.5))
    ]
    result = fit(patterns)
    assert_recovers(result, signal_angle_deg=-20, signal_angle_2_deg=25, amplitude_2=0.5, length_m=0.15)
    assert result.parameters["length_m"].sigma < fit(patterns[0]).parameters["length_m"].sigma


def test_the_signal_horn_may_be_the_swept_one():
    assert_recovers(fit(sweep(swept="signal")), lo_angle_deg=12, length_m=0.15)


def test_a_drift_is_fitted_and_does_not_count_against_the_theory():
    result = fit(sweep(CELL.plane() * np.exp(0.3 * np.linspace(-0.5, 0.5, 121))))
    assert result.verdict == "consistent"
    assert_recovers(result, gain_drift=0.3, **CELL.truth)


def test_the_bench_is_compared_with_but_gives_no_start():
    alone, compared = fit(sweep()), fit(sweep(), nominal=load_bench("paper", ["cell.length=3cm"]).receiver())
    assert compared.parameters == alone.parameters
    assert any("is not the bench's 0.03 m" in warning for warning in compared.warnings)


@pytest.mark.parametrize("known", [True, False])
def test_the_papers_32_segments_with_the_lo_at_one_metre(known):
    far = load_bench("paper", ["cell.segments=32"])
    near = load_bench(far, ["lo.distance=1m"]).receiver()
    amplitude = beat_amplitude(near, np.radians(ANGLES))
    result = fit(sweep(amplitude / amplitude.max()), segments=32, nominal=near if known else far.receiver())
    assert result.model == ("known geometry" if known else "near field")
    assert_recovers(
        result, signal_angle_deg=0, pitch_m=near.cell.pitch, **({} if known else {"lo_distance_m": 1})
    )
    assert result.hpbw_deg.value == pytest.approx(result.measured.hpbw_deg, rel=0.15)


def split_beam(ratio):
    bench, angles = load_bench("paper", [f"reflection.amplitude={ratio}"]).receiver(), ANGLES[::3]
    amplitude = beat_amplitude(bench, np.radians(angles), math.radians(4))
    return sweep(amplitude / amplitude.max(), angles), bench


def test_a_beam_that_a_known_reflection_hides_is_found():
    pattern, bench = split_beam(0.5)
    peak = beat_amplitude(bench, np.radians(pattern.angle_deg), math.radians(4)).max()
    amplitude = float(beat_amplitude(bench.idealised()) / peak)
    assert_recovers(fit(pattern, nominal=bench), signal_angle_deg=4, length_m=0.16, amplitude=amplitude)


def test_a_gross_misfit_gives_no_value():
    result = fit(split_beam(0.1)[0])
    assert any("too large for any value" in warning for warning in result.warnings)
    assert all(estimate.value is None for estimate in result.parameters.values())


def test_a_quick_fit_gives_what_an_adaptive_sweep_needs():
    result, angles = fit(sweep(), quick=True), np.array([-30.0, 5.0, 20.0])
    values = [result.parameters[name].value for name in ("amplitude", *CELL.truth)]
    assert result.free == ("signal_angle_deg", "length_m", "amplitude")
    assert result.predict(angles) == pytest.approx(CELL.at(values).plane(angles))
    steps = 1e-7 * np.eye(3)[[1, 2, 0]]
    slopes = [(CELL.at(values + step).plane(angles) - result.predict(angles)) / 1e-7 for step in steps]
    assert result.derivatives(angles) == pytest.approx(np.transpose(slopes), rel=1e-3, abs=1e-6)
    sigmas = [result.parameters[name].sigma for name in result.free]
    assert np.sqrt(np.diag(result.covariance)) == pytest.approx(sigmas, rel=0.01)


def test_the_measured_beam_may_lie_across_zero():
    angles = np.arange(0.0, 360)
    beam = measure_beam(angles, np.abs(np.sinc(((angles + 182) % 360 - 180) / 20)))
    assert (beam.peak_deg, beam.hpbw_deg, beam.sidelobe_db) == pytest.approx((358, 17.72, -13.26), abs=0.05)
    assert (beam.nulls_deg[0], beam.nulls_deg[-1]) == pytest.approx((18, 338), abs=0.1)


@pytest.mark.parametrize("angles", [[5.0], [5.0] * 30, [-10.0, 10.0], [-10.0, 0.0, 10.0, 20.0] * 5])
def test_too_few_angles_give_no_values(angles):
    result = fit(sweep(angles=np.array(angles)))
    assert result.to_dict()["verdict"] == "inconclusive"
    assert "not determined" in str(result)
    assert all(estimate.value is None for estimate in result.parameters.values())


@pytest.mark.parametrize(
    ("changes", "keywords", "message"),
    [
        ({}, {"frequency": math.nan}, "frequency"),
        ({}, {"segments": 0}, "segments"),
        ({}, {"fixed": {"lenght": 1}}, "Did you mean length"),
        ({}, {"fixed": {"length": -1}}, "out of range"),
        ({}, {"fixed": {"pitch": 1}}, "single cell"),
        ({}, {"bounds": {"length": (2, 1)}}, "lower bound"),
        ({}, {"fixed": {"length": 1}, "free": ["length"]}, "Choose one"),
        ({"value": np.zeros(121)}, {}, "all zero"),
        ({"value": np.ones(3)}, {}, "one length"),
        ({"sigma": np.zeros(121)}, {}, "uncertainty of reading 1"),
        ({"flagged": np.ones(121, dtype=bool)}, {}, "flagged or missing"),
    ],
)
def test_bad_input_is_named(changes, keywords, message):
    with pytest.raises(InputError, match=message):
        fit(replace(sweep(), **changes), **keywords)

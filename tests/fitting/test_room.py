"""Error bars and verdicts in a room. The sweeps come from benchmarks/, and no code of labctl made them."""

import json
import math
import re
from pathlib import Path

import fit_impostors
import fit_speed
import numpy as np
import pytest
from fit_cases import ANGLES, FREQUENCY, WAVELENGTH, Cell, measure, noise_at
from fit_rooms import Room, pattern_in, summary, sweep_in, trial
from scipy import stats

import labctl as api
from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting.model.noise import Rice

GLASS = json.loads((Path(__file__).parents[1] / "sim" / "glass_reference.json").read_text(encoding="utf-8"))
GOOD_BENCH, CELL = Room(-30), Cell(10.0, 0.16)


def measured(amplitude, seed=1, snr_db=45, angles=ANGLES):
    readings = measure(np.random.default_rng(seed), amplitude, noise_at(snr_db))
    return api.Pattern(angles, readings, sigma=np.full(angles.size, noise_at(snr_db)))


def in_room(room, seed=1, cell=CELL):
    return measured(pattern_in(room, cell, np.random.default_rng(seed)), seed)


def fit(pattern, **keywords):
    return api.fit(pattern, frequency=FREQUENCY, **keywords)


def holds(result, truth):
    return all(
        result.intervals[name][0] <= value <= result.intervals[name][1] for name, value in truth.items()
    )


@pytest.mark.parametrize(("segments", "given", "cases"), [(1, True, 24), (8, False, 12)])
def test_intervals_cover_and_are_not_just_wide(segments, given, cases):
    row = summary([trial(Room(-30, 0.03, 0.1), segments, 45, given, seed) for seed in range(cases)])
    assert row["coverage"].mean() >= 85
    assert 1 / 1.5 < math.exp(np.log(row["width"].compressed()).mean()) < 1.5
    assert row["over_noise"][0] > 3
    assert row["consistent"] >= 90
    assert row["level"] == pytest.approx(-30, abs=3)


def test_without_a_room_the_level_is_a_limit_and_noise_leads_the_budget():
    result = fit(measured(CELL.plane())).to_dict()
    assert result["stray_paths_is_limit"]
    assert result["departure_is_limit"]
    assert result["stray_paths_db"] < -35
    assert result["error_budget"]["length_m"]["noise"] > 0.7
    assert result["advice"][0].startswith("noise: Measure longer")


def test_the_departure_is_the_misfits_size():
    amplitude = pattern_in(GOOD_BENCH, CELL, np.random.default_rng(2))
    result = fit(measured(amplitude, snr_db=60))
    misfit = np.sum((amplitude - result.predict(ANGLES)) ** 2) / np.sum(amplitude**2)
    assert not result.departure.is_limit
    assert result.departure.db == pytest.approx(10 * math.log10(misfit), abs=1)


def test_the_budget_adds_up_and_says_that_time_will_not_help():
    result = fit(in_room(GOOD_BENCH))
    angle, shares = result.parameters["signal_angle_deg"], result.budget["signal_angle_deg"]
    assert sum(shares.values()) == pytest.approx(1)
    assert shares["noise"] == pytest.approx((angle.sigma_noise / angle.sigma) ** 2)
    assert max(shares, key=shares.get) == "stray_paths"
    assert "More time will not help" in str(result)
    assert f"a signal angle of {angle} deg" in result.statement
    assert "but not the glass" in result.statement


@pytest.mark.parametrize(
    ("tolerance", "verdict"),
    [(-20, "consistent"), ("-25 dB", "consistent"), (-45, "inconsistent"), ("none", "inconsistent")],
)
def test_the_tolerance_sets_the_verdict(tolerance, verdict):
    assert fit(in_room(GOOD_BENCH), tolerance=tolerance).verdict == verdict


@pytest.mark.parametrize("tolerance", ["20", "loose", "nan", "-3dB"])
def test_a_bad_tolerance_is_refused(labctl, tolerance):
    np.savetxt("a.csv", np.column_stack([ANGLES, CELL.plane()]), delimiter=",")
    assert "Give -100dB to -6dB" in labctl("fit", "a.csv", f"--tolerance={tolerance}", exit_code=2).stderr


@pytest.mark.parametrize("seed", [2075, 2123, 2161])
def test_weak_paths_are_not_named_as_one_strong_reflection(seed):
    cell, pattern = sweep_in(GOOD_BENCH, 1, 45, False, seed)
    result = fit(pattern)
    assert (result.verdict, result.model) == ("consistent", "plane wave")
    assert result.parameters["signal_angle_deg"].value == pytest.approx(cell.angle, abs=0.3)


@pytest.mark.parametrize(("room", "segments", "stretch"), [(Room(), 1, 1.1), (Room(-30, 0.03, 0.1), 8, 0.8)])
def test_a_wrong_scale_of_the_angles_does_not_pass_for_the_room(room, segments, stretch):
    _, pattern = sweep_in(room, segments, 45, True, 0)
    result = fit(api.Pattern(stretch * ANGLES, pattern.value, sigma=pattern.sigma), segments=segments)
    assert result.verdict == "inconsistent"
    assert result.parameters["length_m"].value is None
    scale = re.search(r"every angle (\S+) times", result.warnings[0])[1]
    assert float(scale) == pytest.approx(1 / stretch, abs=0.03)


def test_the_rails_zero_is_not_fitted_without_a_misfit():
    cell, pattern = sweep_in(Room(-30, 0.03, 0.1), 1, 25, True, 3122)
    assert fit(pattern).parameters["signal_angle_deg"].value == pytest.approx(cell.angle, abs=0.6)


def test_crowded_readings_do_not_average_the_los_stray_paths():
    cell, pattern = fit_speed.sweep_in(Room(-30, 0.03, 0.1), 12_000, 0)
    sparse = api.Pattern(pattern.angle_deg[::20], pattern.value[::20], sigma=pattern.sigma[::20])
    crowded, spread = (fit(each).parameters["length_m"] for each in (pattern, sparse))
    assert crowded.value == pytest.approx(cell.length, abs=2.5 * crowded.sigma)
    assert crowded.sigma > 0.8 * spread.sigma


def test_a_bare_table_is_beyond_the_tolerance():
    result = fit(in_room(Room(-10)))
    assert result.verdict == "inconsistent"


@pytest.mark.parametrize("name", fit_impostors.IMPOSTORS)
def test_other_patterns_do_not_hide_behind_the_room(name):
    assert fit_impostors.trial(name, Room(-30, 0.03, 0.1), 45, seed=1).verdict != "consistent"


def test_a_stated_level_widens_the_error_bar_of_a_sweep_that_cannot_show_it():
    pattern = measured(CELL.plane(), snr_db=30)
    quiet, loud = (
        fit(pattern, bench="paper", overrides=[f"room.stray_paths={level}dB"]).parameters["signal_angle_deg"]
        for level in (-60, -22)
    )
    assert loud.sigma > 1.2 * quiet.sigma


def test_clear_readings_overrule_a_stated_level():
    result = fit(in_room(Room(-25)), bench="paper", overrides=["room.stray_paths=-50dB"])
    assert holds(result, CELL.truth)
    assert any("room.stray_paths says -50 dB" in warning for warning in result.warnings)


def test_several_signal_angles_tighten_the_length():
    patterns = [in_room(GOOD_BENCH, seed, Cell(angle, 0.16)) for seed, angle in enumerate((-20, -7, 7, 20))]
    joint, apart = fit(patterns), [fit(pattern).parameters["length_m"].sigma for pattern in patterns]
    assert joint.verdict == "consistent"
    assert holds(joint, {"length_m": 0.16})
    assert joint.parameters["length_m"].sigma < 0.7 * np.median(apart)
    assert joint.stray_paths.db == pytest.approx(-30, abs=3)


def test_repeating_a_sweep_does_not_average_its_stray_paths():
    amplitude = pattern_in(GOOD_BENCH, CELL, np.random.default_rng(1))
    once = fit(measured(amplitude)).parameters["signal_angle_deg"]
    repeats = fit([measured(amplitude, seed) for seed in range(4)], same_angle=True)
    again = repeats.parameters["signal_angle_deg"]
    assert again.sigma_noise == pytest.approx(once.sigma_noise / 2, rel=0.25)
    assert again.sigma > 0.75 * once.sigma


@pytest.mark.parametrize("signal", [0, 20])
@pytest.mark.parametrize("tube", GLASS["tubes"], ids=lambda t: f"{t['diameter_m']}-{t['wall_and_window_m']}")
def test_stated_glass_is_covered(tube, signal):
    angles = np.array(GLASS["beat_lo_angles_deg"], dtype=float)
    pattern = measured(np.array(tube[f"beat_over_peak_signal_at_{signal}_deg"]), angles=angles)
    glass = [f"glass.diameter={tube['diameter_m']}m", f"glass.wall={tube['wall_and_window_m']}m"]
    result = fit(pattern, bench="paper", overrides=glass)
    assert result.verdict == "consistent"
    assert holds(result, {"signal_angle_deg": signal, "length_m": GLASS["vapor_length_m"]})
    assert result.budget["length_m"]["glass"] > 0.5
    assert result.parameters["length_m"].sigma < 0.004


def test_a_long_window_on_the_lab_preset_is_consistent_and_covered(dry_bench):
    bench = dry_bench("instruments.digitizer.window=200ms", "sim.signal.angle=8deg", preset="lab")
    result = api.fit(api.sweep(bench, -45, 45, 31))
    assert result.verdict == "consistent"
    assert holds(result, {"length_m": bench.config.cell.length})


def test_a_collapsed_gap_gives_no_pitch():
    """Two slits whose fringes a wide detector has blurred look like one slit of half a pitch."""
    offset = np.sin(np.radians(ANGLES)) / WAVELENGTH
    fringes = (1 + 0.26 * np.cos(math.tau * 0.48 * offset)) / 1.26
    power = np.sinc(0.105 * offset) ** 2 * fringes + 0.01 * np.random.default_rng(1).standard_normal(121)
    result = fit(api.Pattern(ANGLES, power, quantity="power"), segments=2)
    assert result.verdict != "consistent"
    assert result.parameters["pitch_m"].value in (None, pytest.approx(0.48, rel=0.05))


def test_one_cell_fitted_as_segments_gives_no_pitch():
    _, pattern = sweep_in(Room(), 1, 45, True, 0)
    result = fit(pattern, segments=4)
    assert result.verdict != "consistent"
    assert result.parameters["pitch_m"].value is None


@pytest.mark.parametrize("power", [0.0, 0.01, 1.0])
def test_a_readings_mean_and_variance_are_rices(power):
    sigma, one = 0.1, np.ones(1)
    moments = Rice(one, 1.0, 0.0).moments(one > 0, power * one, 0 * one, math.log(sigma) * one)
    mean, variance = stats.rice.stats(math.sqrt(power) / sigma, scale=sigma)
    assert (moments.mean[0], moments.noise[0]) == pytest.approx((mean, variance), rel=0.01)


@pytest.mark.parametrize("scatter", [0, 1e-5, 1e-4])
def test_readings_that_are_far_better_than_their_uncertainties_get_the_same_error_bars(scatter):
    sigma = np.full(ANGLES.size, 1e-3)
    honest, overstated = (
        fit(api.Pattern(ANGLES, measure(np.random.default_rng(1), CELL.plane(), noise), sigma=sigma))
        for noise in (1e-3, scatter)
    )
    assert overstated.verdict == "consistent"
    for name in CELL.truth:
        expected = honest.parameters[name].sigma_noise
        assert overstated.parameters[name].sigma == pytest.approx(expected, rel=0.2)


def test_error_bars_hold_without_any_noise():
    assert holds(fit(api.Pattern(ANGLES, CELL.plane())), CELL.truth)


def test_the_blurred_slits_give_no_pitch_and_a_width_with_an_error_bar(samples):
    path = samples / "layouts" / "two_slits_blurred.csv"
    one, two = (api.fit(path, frequency=473.6e12, segments=segments) for segments in (1, 2))
    assert (two.verdict, two.parameters["pitch_m"].value) == ("inconclusive", None)
    assert 0 < one.hpbw_deg.sigma < 0.01  # though the noise's floor is not determined


def test_programs_for_the_release_can_unpack_readings_and_compare_estimates():
    result = fit(in_room(GOOD_BENCH), fixed={"length": 0.16})
    _row, angles, _amplitude, _sigma, _residual, _outlier, _floor, _gain = result.readings()
    assert angles == pytest.approx(ANGLES)
    assert {Estimate(0.16, 0.0)} == {result.parameters["length_m"]}
    angle = result.parameters["signal_angle_deg"]
    assert angle.scaled(-2).sigma_noise == 2 * angle.sigma_noise


def test_the_sentence_names_the_model_that_its_values_are_from():
    near = measured(CELL.integral(lo_distance=0.3))
    assert "is fitted better by a model with a near field; that fit gives" in fit(near).statement
    assert "from the fitted theory with a near field by" in fit(near, free=["lo_distance"]).statement


def test_the_sentence_says_whether_the_rails_zero_is_in_the_error_bar():
    assert "but not the glass or the rail's zero" in fit(in_room(GOOD_BENCH)).statement
    assert "and the rail's zero, but not the glass)" in fit(in_room(GOOD_BENCH), zero_sigma_deg=0.1).statement


@pytest.mark.parametrize("keywords", [{"bounds": {"length": (0.1, 0.159)}}, {"fixed": {"length": 0.15}}])
def test_the_sentence_quotes_no_value_that_a_warning_doubts(keywords):
    result = fit(in_room(GOOD_BENCH), **keywords)
    assert result.parameters["signal_angle_deg"].value
    assert result.statement
    assert "+/-" not in result.statement


def test_a_wrong_count_of_segments_does_not_pass_for_wander():
    result = fit(measured(Cell(10, 0.16, 8, 0.031).plane()), segments=16)
    assert "Try --segments" in result.warnings[0]
    assert result.parameters["pitch_m"].value is None
    assert (result.stray_paths, result.statement) == (None, "")


def test_a_pitch_without_visible_gaps_comes_with_a_warning():
    gapless = [fit(in_room(GOOD_BENCH, seed), segments=8) for seed in range(4)]
    with_pitch = [result for result in gapless if result.parameters["pitch_m"].value]
    assert with_pitch
    assert all("do not show the gaps" in " ".join(result.warnings) for result in with_pitch)
    assert not fit(measured(Cell(10, 0.16, 8, 0.031).plane()), segments=8).warnings


@pytest.mark.parametrize(
    ("other", "same_angle", "name"),
    [(Cell(-15, 0.15), False, "length_m"), (Cell(11, 0.16), True, "signal_angle_deg")],
)
def test_sweeps_that_disagree_do_not_pass_for_a_worse_room(other, same_angle, name):
    result = fit([in_room(GOOD_BENCH), in_room(GOOD_BENCH, 2, other)], same_angle=same_angle)
    assert result.verdict != "consistent"
    assert result.parameters[name].value is None
    assert any("The sweeps disagree" in line for line in result.warnings)


@pytest.mark.parametrize(
    ("key", "warning"),
    [
        ("room.stray_paths=-10dB", "room.stray_paths says -10 dB"),
        ("room.gain_wander=30%", "room.gain_wander is above 8 %"),
        ("room.angle_jitter=2deg", "room.angle_jitter is above 0.4 deg"),
    ],
)
def test_a_stated_level_is_not_lowered_silently(key, warning):
    result = fit(in_room(Room(-40)), bench="paper", overrides=[key])
    assert any(warning in line for line in result.warnings)

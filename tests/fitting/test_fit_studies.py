"""Slices of the studies in benchmarks/, whose data no code of the fit has made."""

import fit_accuracy
import fit_benches
import numpy as np
import pytest
from fit_hard_cases import WRONG_SIGMAS, errors, trial


@pytest.mark.parametrize(("snr_db", "segmented", "cases"), [(20, False, 24), (30, True, 10)])
def test_the_fit_is_optimal_and_its_intervals_cover(snr_db, segmented, cases):
    tally = fit_accuracy.study(snr_db, segmented, cases, peers=False)["labctl"]
    names = fit_accuracy.NAMES[: 2 + segmented]
    assert all(tally["optimal"])
    assert not any(tally["wrong"])
    assert np.mean(tally["given"]) > 0.95
    assert np.mean([hit for name in names for hit in tally["covered", name]]) > 0.87
    assert 0.5 < np.mean([square for name in names for square in tally["square", name]]) < 1.6
    assert tally["verdict"].count("inconsistent") <= 1


def test_at_10_db_the_fit_is_right_or_inconclusive():
    tally = fit_accuracy.study(10, False, 6, peers=False)["labctl"]
    assert not any(tally["wrong"])
    assert "inconsistent" not in tally["verdict"]


@pytest.mark.parametrize(
    "name",
    [
        "averaged",
        "averaged_unsaid",
        "decibels",
        "power_meter",
        "decibel_noise",
        "outliers",
        "clustered",
        "repeated",
    ],
)
def test_other_kinds_of_readings_are_fitted(name):
    result, truth = trial(name, 0)
    misses = errors(result, truth)
    assert result.verdict == "consistent"
    assert len(misses) >= 2
    assert max(misses.values()) < 3.5


# Each of these seeds once gave a wrong value with a small error bar.
@pytest.mark.parametrize(
    ("name", "seeds"),
    [
        ("few_angles_repeated", (12, 22, 31, 32, 36, 38, 58, 59, 133, 153)),
        ("few_points", (4, 16, 36, 39)),
        ("cut_short", (20,)),
    ],
)
def test_poor_sampling_gives_no_confident_wrong_value(name, seeds):
    for seed in seeds:
        result, truth = trial(name, seed)
        assert result.verdict == "inconclusive"
        assert max(errors(result, truth).values(), default=0) < WRONG_SIGMAS


@pytest.mark.parametrize("name", ["flat", "noise_only"])
def test_without_a_beam_no_value_is_given(name):
    for seed in range(2):
        result, _ = trial(name, seed)
        assert (result.verdict, result.model) == ("inconclusive", "isotropic")
        assert all(estimate.value is None for estimate in result.parameters.values())


def test_a_gaussian_beam_is_no_cell():
    result, _ = trial("gaussian_beam", 0)
    assert (result.verdict, result.model, result.rivals[0].name) == ("inconsistent", *["Gaussian beam"] * 2)
    assert result.parameters["length_m"].value is None
    assert result.hpbw_deg.value == pytest.approx(result.measured.hpbw_deg, rel=0.05)


@pytest.mark.parametrize(
    ("name", "seed", "model"),
    [("near_field", 1004, "near field"), ("tapered", 0, "tapered"), ("reflection", 116, "one reflection")],
)
def test_a_departure_is_named_and_fitted(name, seed, model):
    result, truth = trial(name, seed)
    misses = errors(result, truth)
    assert (result.verdict, result.model, result.rivals[0].name) == ("inconsistent", model, model)
    assert misses.keys() == truth.keys()
    assert max(misses.values()) < 3.5


def test_grating_lobes_are_listed_and_not_picked():
    result, truth = trial("grating_lobes", 0)
    angles = [answer["signal_angle_deg"] for answer in result.alternatives]
    assert result.verdict == "inconclusive"
    assert result.parameters["signal_angle_deg"].value is None
    assert len(angles) > 1
    assert min(abs(angle - truth["signal_angle_deg"]) for angle in angles) < 0.3


def test_the_error_bars_allow_for_either_horn_being_the_near_one():
    result, truth = trial("near_field", 1005)
    assert any("fits about as well" in warning for warning in result.warnings)
    assert errors(result, truth)["signal_angle_deg"] < 2


def test_a_strong_reflection_in_the_bench_file_is_fitted_at_any_density():
    trials = [fit_benches.trial("reflection", seed) for seed in range(3)]
    assert {(result.verdict, result.model) for result, _ in trials} == {("consistent", "known geometry")}
    misses = [miss for pair in trials for miss in errors(*pair).values()]
    assert len(misses) == 6
    assert np.mean(np.square(misses)) < 2

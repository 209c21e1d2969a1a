"""numpy's scalars and arrays give exactly the results of the Python numbers and lists that they equal."""

import json

import numpy as np
import pytest

import labctl
from labctl.analysis.fitting import fit_pattern

ANGLES = np.arange(-40, 62, 2, dtype=np.int8)
OFFSET = np.sin(np.radians(ANGLES.astype(float))) - np.sin(np.radians(10))
VOLTS = np.abs(np.sinc(3.707 * OFFSET) + np.random.default_rng(1).normal(0, 0.01, 51)).astype(np.float32)


def python_values(value):
    if isinstance(value, dict):
        return {key: python_values(item) for key, item in value.items()}
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def assert_same_result(call, **keywords):
    ours, plain = (json.dumps(call(**given).to_dict()) for given in (keywords, python_values(keywords)))
    assert ours == plain


def test_a_pattern():
    assert_same_result(
        lambda **columns: labctl.fit(labctl.Pattern(**columns), frequency=6.9458e9),
        angle_deg=ANGLES,
        value=VOLTS,
        sigma=np.full(51, 0.01, np.float16),
        averages=np.uint8(1),
        flagged=(ANGLES == 0).astype(int),
        simulated=np.True_,
    )


@pytest.mark.parametrize("fit", [labctl.fit, fit_pattern])
def test_the_keywords_of_a_fit(fit):
    assert_same_result(
        lambda **keywords: fit(labctl.Pattern(ANGLES, VOLTS), **keywords),
        frequency=np.float32(6.9458e9),
        segments=np.int8(1),
        fixed={"length_m": np.float32(0.16)},
        bounds={"signal_angle_deg": np.array([0, 20], np.float32)},
        free=np.array(["gain_drift", "background"]),
        same_angle=np.False_,
        zero_sigma_deg=np.float32(0.1),
    )


def test_masked_readings_are_left_out():
    spoiled = np.ma.masked_greater(np.where(ANGLES == 30, 99.0, VOLTS), 2)
    result = labctl.fit(labctl.Pattern(ANGLES, spoiled), frequency=6.9458e9).to_dict()
    assert (result["points"], result["left_out"], result["outliers"]) == (50, 1, [])


@pytest.mark.parametrize(("value", "cause"), [(VOLTS + 1j, "complex"), (["1 V"] * 51, "not a list of num")])
def test_readings_that_are_not_real_numbers_are_refused(value, cause):
    with pytest.raises(labctl.InputError, match=f"value: .*{cause}"):
        labctl.Pattern(ANGLES, value)


@pytest.mark.parametrize("frequency", [None, np.float32(1e5), np.int32(100_000), np.array(1e5)])
def test_beat(frequency, tmp_path):
    volts = np.cos(0.2 * np.pi * np.arange(500)) + np.random.default_rng(1).normal(0, 0.01, 500)
    np.savetxt(tmp_path / "scope.csv", volts, header="CH1 (V)", comments="")
    keywords = {"frequency": frequency, "column": np.int64(1), "interval": np.float32(1e-6)}
    assert_same_result(labctl.beat, path=tmp_path / "scope.csv", **keywords)


def test_predict():
    assert_same_result(labctl.predict, bench="paper", window=np.float32(1e-3))


def test_design():
    assert_same_result(
        labctl.design,
        bench="paper",
        band=np.array([6e9, 7e9], np.float32),
        beamwidth_deg=np.int64(30),
        overall_length=np.float32(0.2),
        least_gap=np.array(0.01),
        window=np.float32(1e-3),
    )


@pytest.mark.parametrize("window", [np.array([1e-3, 2e-3]), np.complex64(1), "1 ms", None])
def test_what_is_not_one_real_number_is_refused(window):
    with pytest.raises(labctl.InputError, match=r"window: .* is not a real number"):
        labctl.predict("paper", window=window)


def test_a_band_has_two_ends():
    with pytest.raises(labctl.InputError, match="two frequencies"):
        labctl.design("paper", band=np.array([6e9, 7e9, 8e9]))

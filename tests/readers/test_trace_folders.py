import math

import numpy as np
import pytest

from labctl.analysis.errors import InputError
from labctl.analysis.readers import read_pattern

ANGLES = np.arange(-25, 26, 5)
AMPLITUDES = 0.2 * np.abs(np.sinc(ANGLES / 20))
TIMES = 1e-6 * np.arange(300)


@pytest.fixture
def folder(tmp_path):
    """Traces of a beat that moves by 40 Hz from one to the next, with nulls at -20 and 20 degrees."""

    def write(name="scope_{number}.csv", limit=math.inf):
        random = np.random.default_rng(0)
        for number, (angle, amplitude) in enumerate(zip(ANGLES, AMPLITUDES, strict=True)):
            volts = amplitude * np.sin(math.tau * (101_000 + 40 * number) * TIMES + number)
            volts = np.minimum(volts + random.normal(0, 0.002, TIMES.size), limit)
            path = tmp_path / name.format(number=number, angle=angle)
            np.savetxt(path, np.c_[TIMES, volts], "%.6e", ",", header="Second,Volt", comments="")
        return tmp_path

    return write


def check(pattern):
    np.testing.assert_array_equal(pattern.angle_deg, ANGLES)
    np.testing.assert_allclose(pattern.sigma, 0.002 * math.sqrt(2 / 300), rtol=0.25)
    assert np.all(np.abs(pattern.value - AMPLITUDES) < 4 * pattern.sigma)
    assert not pattern.flagged.any()


def test_numbered_traces_take_a_range_of_angles(folder):
    pattern = read_pattern(folder(), angles="-25:25:5")
    check(pattern)
    assert "scope_0.csv to scope_10.csv" in pattern.assumptions[0]


def test_names_with_signs_need_a_list_of_files(folder):
    path = folder("at_{angle}.csv")
    with pytest.raises(InputError, match="order is not certain"):
        read_pattern(path, angles="-25:25:5")
    (path / "angles.csv").write_text("file,angle (deg)\n" + "".join(f"at_{a}.csv,{a}\n" for a in ANGLES))
    check(read_pattern(path))


def test_clipped_traces_are_flagged(folder):
    pattern = read_pattern(folder(limit=0.15), angles=list(ANGLES), beat_frequency=101_200)
    np.testing.assert_array_equal(pattern.flagged, AMPLITUDES > 0.15)


@pytest.mark.parametrize(
    ("angles", "cause"),
    [(None, "needs its angles"), ("0:20:5", "11 trace files .* for 5 angles"), ("0:20:7", "do not lead")],
)
def test_angles_must_match_the_traces(folder, angles, cause):
    with pytest.raises(InputError, match=cause):
        read_pattern(folder(), angles=angles)


def test_a_bad_trace_is_named(folder):
    (folder() / "scope_1.csv").write_text("")
    with pytest.raises(InputError, match=r"scope_1\.csv: the file is empty"):
        read_pattern(folder("scope_{number}.tmp"), angles="-25:25:5")

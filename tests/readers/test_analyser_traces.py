"""Spectrum analysers' traces, alone and in folders."""

import math

import numpy as np
import pytest
from analyser_exports import EXPORTS, HERTZ, dbm, encoded, rohde_schwarz, rows, tektronix, x_series

from labctl.analysis.demodulation.level_trace import Swept
from labctl.analysis.errors import InputError
from labctl.analysis.readers import read_pattern
from labctl.analysis.readers.beat_note import beat

pytestmark = pytest.mark.filterwarnings("error")
POINTS = rows("{f:.0f},{dbm:.3f}")


@pytest.fixture
def export(tmp_path):
    def write(lines, name="trace.csv"):
        (tmp_path / name).write_bytes(encoded(lines))
        return tmp_path / name

    return write


def swept(levels):
    return x_series(rows("{f:.0f},{dbm:.3f}", levels))


def zero_span(volts, seed=0):
    levels = dbm(volts, hertz=np.full(301, 100e3), seed=seed)
    return [f"{n * 1e-4:.4f},{level:.3f}" for n, level in enumerate(levels)]


@pytest.mark.parametrize("layout", EXPORTS)
def test_each_layout_gives_the_line_and_not_the_analysers_own(export, layout):
    result = beat(export(EXPORTS[layout]))
    assert result.frequency_hz == pytest.approx(100e3)
    assert result.amplitude_v.value == pytest.approx(0.01, abs=6e-5)
    assert result.amplitude_v.sigma == pytest.approx(2e-5, rel=0.15)


def test_the_command_prints_a_table_and_json(labctl, export):
    path = export(EXPORTS["rigol DSA"])
    assert "Trace1" in labctl("beat", path).stdout
    [result] = labctl("beat", path, "--json").objects
    assert (result["dc_v"], result["interval_s"], result["samples"]) == (None, None, 301)


@pytest.mark.parametrize(
    ("layout", "line", "noise"),
    [
        ("keysight X-series", ("trace 2", 3), ("Trace1", 1, 2)),
        ("R&S", ("Trace2", 2), (1,)),
        ("siglent", ("a",), (2,)),
    ],
)
def test_traces_are_chosen_by_name_or_number(export, layout, line, noise):
    path = export(EXPORTS[layout])
    assert {beat(path, column=column).frequency_hz for column in line} == {100e3}
    for column in noise:
        with pytest.raises(InputError, match="no tone stands out"):
            beat(path, column=column)


def test_a_given_frequency_takes_the_line_there_or_else_the_floor(export):
    path = export(swept(dbm(spur=0.002)))
    spur, empty = beat(path, frequency=109.8e3), beat(path, frequency=200e3)
    assert (spur.frequency_hz, spur.frequency_sigma_hz) == (109.8e3, None)
    assert spur.amplitude_v.value == pytest.approx(0.002, abs=6e-5)
    assert "stronger tone" in spur.warnings[-1]
    assert empty.amplitude_v.value < 8e-5
    assert "upper limit" in empty.warnings[-1]


def test_zero_span_gives_the_mean_level_at_the_centre(export):
    result = beat(export(x_series(zero_span(0.01), 100000, 100000, "s")))
    assert result.frequency_hz == 100e3
    assert result.amplitude_v.value == pytest.approx(0.01, abs=5e-6)
    assert result.amplitude_v.sigma == pytest.approx(2e-5, rel=0.15)
    plain = export(["Time (s),Level (dBm)", *zero_span(0.01)])
    assert beat(plain, frequency=100e3).amplitude_v == result.amplitude_v


def test_a_gap_in_the_first_row_loses_no_trace(export):
    points = ["0,,-90", *rows("{f:.0f},{dbm:.3f},{idle:.3f}")[1:]]
    assert beat(export(x_series(points, names="Trace1,Trace2"))).column_name == "Trace1"


@pytest.mark.parametrize("centre", [10e3, 297e3])
def test_a_line_is_found_near_either_end(export, centre):
    assert beat(export(swept(dbm(centre=centre)))).frequency_hz == centre


def test_a_higher_line_that_the_span_cuts_off_is_pointed_out(export):
    result = beat(export(swept(np.maximum(dbm(), dbm(0.1, centre=300e3)))))
    assert result.frequency_hz == 100e3
    assert "higher at 300000 Hz" in result.warnings[-1]


def test_a_bare_table_needs_its_unit(export):
    assert beat(export(POINTS), value_unit="dBm").frequency_hz == 100e3


@pytest.mark.parametrize(
    ("lines", "options", "cause"),
    [
        (POINTS, {}, "more like hertz than seconds"),
        (["Frequency,Level", *POINTS], {}, "has no unit. Give --value-unit"),
        (["Frequency (Hz),S21 (dB)", *POINTS], {}, "no absolute level"),
        (["Frequency (Hz),Noise (dBm/Hz)", *POINTS], {}, "no absolute level"),
        (["Frequency (Hz),Level (V)", *POINTS], {}, "no level in V"),
        (["Frequency (Hz),Level (dBm)", *POINTS, *POINTS], {}, "turn back"),
        (["Time (s),Level (dBm)", *zero_span(0.01)], {}, "Give --frequency"),
        (x_series(POINTS)[:-100], {}, "201 of the 301 points"),
        (x_series([*POINTS[:100], "oops,1", *POINTS[101:]]), {}, "amid the points|100 of the 301"),
        (x_series([*POINTS[:100], "100000,-3x", *POINTS[101:]]), {}, "line 115"),
        (x_series(rows("{mhz},{dbm:.3f}")), {}, "the settings say 300000 Hz"),
        (x_series(POINTS), {"interval": 1e-6}, "Leave out --interval"),
        (x_series(POINTS), {"frequency": 1e6}, "runs from 0 to 300000 Hz"),
        (x_series(POINTS), {"frequency": 2e3}, "own line at 0 Hz"),
        (x_series(POINTS), {"column": "Trace4"}, r"one of column 2 \(Trace1\)"),
        (EXPORTS["keysight X-series"], {"column": "Trace3"}, "is blank"),
        (EXPORTS["keysight FieldFox"], {"column": 3, "frequency": 1e5}, "is blank"),
        (swept(dbm(0)), {}, "no tone stands out"),
        (x_series(zero_span(0), 100000, 100000, "s"), {}, "no tone stands out"),
        (x_series(zero_span(0.01), 100000, 100000, "s"), {"frequency": 2e5}, "zero span at 100000 Hz"),
        (rohde_schwarz(rows("{f:.1f};{dbuv:.1f};")[:5]), {}, "fewer than 8 points"),
    ],
)
def test_what_cannot_be_measured_is_refused(export, lines, options, cause):
    with pytest.raises(InputError, match=cause):
        beat(export(lines), **options)


@pytest.mark.parametrize("averages", [1, 30])
@pytest.mark.parametrize("slope", [0, -2])
def test_a_floor_is_no_line(averages, slope):
    random, hertz = np.random.default_rng(0), HERTZ[1:]
    floors = (random.gamma(averages, size=hertz.size) * hertz**slope for _ in range(10))
    assert not any(Swept(hertz, floor).find() for floor in floors)


def test_a_line_is_found_below_the_high_end_of_a_sloping_floor():
    hertz = np.arange(1.0, 10_001)
    powers = np.random.default_rng(0).exponential(size=hertz.size) / hertz**2
    powers[8999] = 100 / 9000**2
    assert Swept(hertz, powers).find().frequency == 9000


def test_a_folder_holds_the_beat_in_the_nulls_beside_a_spur(export, tmp_path):
    volts = 0.01 * np.abs(np.sinc(np.arange(-8, 9) / 4))
    for number, each in enumerate(volts):
        export(swept(dbm(each, seed=number, spur=0.001)), f"trace{number:02}.csv")
    pattern = read_pattern(tmp_path, angles="-40:40:5")
    assert pattern.value == pytest.approx(volts, abs=8e-5)
    assert pattern.sigma == pytest.approx(2e-5, rel=0.25)


def test_a_folder_in_zero_span_needs_no_frequency(export, tmp_path):
    volts = 0.01 * np.abs(np.sinc(np.arange(-4, 5) / 4))
    for number, each in enumerate(volts):
        export(["Time (s),Level (dBm)", *zero_span(each, number)], f"trace{number}.csv")
    pattern = read_pattern(tmp_path, angles="-40:40:10")
    assert pattern.value == pytest.approx(np.hypot(volts, math.sqrt(2) * 2e-5), abs=5e-6)


def test_a_span_with_points_between_thousands_is_not_read_a_thousand_times_too_low(export):
    lines = [line.replace(",", ";").replace(".", ",") for line in tektronix(rows("{dbm:.0f}"))]
    assert beat(export(lines)).frequency_hz == pytest.approx(100e3)
    with pytest.raises(InputError, match="thousands"):
        beat(export([line.replace("0000;Hz", "0.000;Hz") for line in lines]))


def test_a_unit_of_frequency_may_be_joined_to_the_name(export):
    lines = [f"{f / 1e6:.4f},{level:.2f}" for f, level in zip(HERTZ, dbm(0.01), strict=True)]
    assert beat(export(["FreqMHz,dBm", *lines])).frequency_hz == pytest.approx(100e3)

"""Spectra from tables and from a scope's record of a ramp."""

import numpy as np
import pytest

from labctl.analysis.errors import InputError
from labctl.analysis.readers.rf_levels import given_levels, level_in
from labctl.analysis.readers.spectra import AxisScale, read_spectra
from labctl.analysis.readers.tables.table import Dialect

TIME = np.linspace(0, 0.05, 5000)
TRIANGLE = 0.1 * (2 * np.abs((TIME / 0.03 + 0.46) % 1 * 2 - 1) - 1)  # 0.2 V in 15 ms
SAWTOOTH = 0.1 * (2 * ((TIME / 0.015 + 0.3) % 1) - 1)


def read(tmp_path, header, *columns, name="scan.csv", **options):
    np.savetxt(tmp_path / name, np.column_stack(columns), "%.7g", ",", header=header, comments="")
    return read_spectra(tmp_path / name, Dialect(), **options)[0]


def peak(hertz):
    return 0.4 + 0.1 / (1 + (hertz / 3e6) ** 2)


def width(spectrum):
    return np.ptp(spectrum.detuning[spectrum.light > 0.45])


@pytest.mark.parametrize("ramp", [TRIANGLE, SAWTOOTH], ids=["triangle", "sawtooth"])
@pytest.mark.parametrize("scale", [AxisScale(500e6, "V"), AxisScale(500e6 * 0.2 / 0.015, "s")])
def test_one_slope_of_a_ramp_becomes_the_axis(tmp_path, ramp, scale):
    monitor = np.round((ramp + np.random.default_rng(0).normal(0, 1e-3, ramp.size)) / 2e-3) * 2e-3
    [found] = read(tmp_path, "Time(s),CH1V,CH2V", TIME, monitor, peak(500e6 * ramp - 9e6), scale=scale)
    assert found.unit == "V"
    assert width(found) == pytest.approx(6e6, rel=0.04)
    assert np.ptp(found.detuning) == pytest.approx(100e6, rel=0.06)


def test_a_long_record_without_a_ramp_is_averaged_down(tmp_path):
    scale = AxisScale(2e9, "s")
    [found] = read(tmp_path, "t (ms),PD (mV)", 1e3 * TIME, 1e3 * peak(2e9 * TIME - 4e7), scale=scale)
    assert found.light.size <= 2000 and width(found) == pytest.approx(6e6, rel=0.03)
    with pytest.raises(InputError, match="no channel is a straight ramp"):
        read(tmp_path, "t (s),PD (V)", TIME, peak(2e9 * TIME - 4e7), scale=AxisScale(5e8, "V"))


def test_each_column_takes_the_axis_to_its_left(tmp_path):
    x = np.linspace(20, -20, 401)
    header = "probe detuning (MHz),T off (%),sigma,f (kHz),T -10 dBm (%)"
    first, second = read(tmp_path, header, x, 100 * peak(1e6 * x), 0 * x + 1, 2e3 * x, 100 * peak(2e6 * x))
    assert (first.level.on, first.laser, first.unit, second.level.dbm) == (
        False,
        "probe",
        "transmission",
        -10,
    )
    assert [width(first), width(second)] == pytest.approx([6e6, 6e6], rel=0.07)


@pytest.mark.parametrize(
    ("axis", "hertz"),
    [("Delta/2pi (MHz)", 1e6), ("detuning (Mrad/s)", 1e6 / np.pi / 2), ("w_rad_s", 0.5 / np.pi)],
)
def test_a_column_named_t_is_a_transmission_and_rad_per_second_a_frequency(tmp_path, axis, hertz):
    x = np.linspace(-20e6, 20e6, 401)
    [found] = read(tmp_path, f"{axis},T", x / hertz, peak(x))
    assert found.unit == "transmission" and width(found) == pytest.approx(6e6, rel=0.04)


def test_a_clipped_line_is_refused(tmp_path):
    x = np.linspace(-20, 20, 401)
    with pytest.raises(InputError, match="cut off at its top"):
        read(tmp_path, "detuning (MHz),PD (V)", x, np.minimum(peak(1e6 * x), 0.47))


@pytest.mark.parametrize(
    ("name", "dbm"),
    [
        ("at_-10dBm", -10),
        ("AT m7p5 dBm", -7.5),
        ("spectrum3dBm", 3),
        ("+4 dBm (V)", 4),
        ("\N{MINUS SIGN}2,5dbm", -2.5),
    ],
)
def test_levels_in_names(name, dbm):
    assert level_in(name).dbm == dbm


def test_levels_that_are_not_in_dbm():
    assert not level_in("eit_RFoff").on and level_in("offset") is None
    assert [each.amplitude for each in given_levels("OFF, 500 mV/m,15mV/cm")] == pytest.approx([0, 0.5, 1.5])
    assert [each.dbm for each in given_levels([None, -10, 0])] == [None, -10, 0]

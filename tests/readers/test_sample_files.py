"""Other people's measurements, against values found with a plain FFT."""

import pytest

from labctl.analysis.errors import InputError
from labctl.analysis.readers import read_pattern
from labctl.analysis.readers.beat_note import beat


@pytest.mark.parametrize(
    ("name", "hertz", "volts"),
    [
        ("liu_4bins_0000.txt", pytest.approx(2000, abs=5), pytest.approx(0.226, abs=5e-4)),
        ("liu_200kHz_000.txt", pytest.approx(200e3, rel=0.005), pytest.approx(1.1e-3, abs=5e-5)),
        ("rigol_DS2072A_1kHz_square.csv", pytest.approx(1000, abs=1), pytest.approx(0.19, abs=0.005)),
        ("rigol_DS1204B_1kHz_square.csv", pytest.approx(1000, abs=0.05), None),
        ("keysight_style_scope_1.csv", pytest.approx(100, abs=0.1), None),
    ],
)
def test_the_tone_is_found_with_no_options(labctl, samples, name, hertz, volts):
    [result] = labctl("beat", samples / name, "--json").objects
    assert result["frequency_hz"] == hertz
    assert volts is None or result["amplitude_v"]["value"] == volts


def test_each_tone_of_several(samples):
    found = [beat(samples / "liu_4bins_0000.txt", frequency=hertz).amplitude_v.value for hertz in (2e3, 4e3)]
    assert found == pytest.approx([0.226, 0.141], abs=5e-4)


def test_one_cut_of_a_chamber_sweep(samples):
    path = samples / "msu_8450MHz_fine.csv"
    columns = {"angle_column": "commanded_azimuth", "value_column": "center_amplitude"}
    with pytest.raises(InputError, match="cut_id=azimuth-cut"):
        read_pattern(path, **columns)
    pattern = read_pattern(path, **columns, where={"cut_id": "azimuth-cut"})
    assert pattern.angle_deg.tolist() == list(range(-150, 151))
    assert (pattern.quantity, pattern.value[1]) == ("db", -115.17)


def test_a_table_with_no_header(samples):
    pattern = read_pattern(samples / "yagi_3el.csv")
    assert (pattern.quantity, pattern.angle_deg.size, pattern.value[0]) == ("db", 37, -31.4)

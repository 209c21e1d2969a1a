"""Other people's measurements, against values found with a plain FFT."""

import pytest

from labctl.analysis.errors import InputError
from labctl.analysis.readers import read_pattern
from labctl.analysis.readers.beat_note import beat

TONES = [  # the file and its options, then hertz and peak volts, each with its tolerance
    ("liu_4bins_0000.txt", 2000, 5, 0.226, 5e-4),
    ("liu_200kHz_000.txt", 200e3, 1e3, 1.1e-3, 5e-5),
    ("rigol_DS2072A_1kHz_square.csv", 1000, 1, 0.19, 0.005),
    ("rigol_DS1204B_1kHz_square.csv", 1000, 0.05, None, None),
    ("keysight_style_scope_1.csv", 100, 0.1, None, None),
    ("rigol_DHO824/data.csv", 1000, 0.5, 0.1914, 2e-4),
    ("keysight_N9038A_one_trace.csv", 160.95e6, 1, 0.991e-3, 1e-6),
    ("keysight_N9340B.CSV", 92.80e6, 5e3, 0.967, 5e-4),
    ("layouts/rigol_DSA815.CSV", 100e3, 1, 10.0e-3, 1e-6),
    ("layouts/rs_two_traces.DAT", 375e3, 1, 1.414e-3, 1e-6),
    ("layouts/rs_two_traces.DAT --column 2", 375e3, 1, 1.414e-3, 1e-6),
    ("picoscope_one_period.csv --column 3 --frequency 50", 50, 0, 3.97, 0.01),
    ("layouts/waveforms_short_square.csv --frequency 100", 100, 0, 1.65, 0.02),
]


@pytest.mark.parametrize(("arguments", "hertz", "hertz_within", "volts", "volts_within"), TONES)
def test_each_text_file_gives_its_tone(labctl, samples, arguments, hertz, hertz_within, volts, volts_within):
    name, *options = arguments.split()
    [result] = labctl("beat", samples / name, *options, "--json").objects
    assert result["frequency_hz"] == pytest.approx(hertz, abs=hertz_within)
    assert volts is None or result["amplitude_v"]["value"] == pytest.approx(volts, abs=volts_within)


@pytest.mark.parametrize(
    ("name", "column", "cause"),
    [
        ("keysight_N9038A_all_traces.csv", "Trace1", "no tone stands out"),
        ("picoscope_one_period.csv", "Channel B", "fewer than two periods"),
        ("picoscope_one_period.csv", None, "fewer than two periods"),
        ("layouts/waveforms_short_square.csv", None, "fewer than two periods"),
    ],
)
def test_noise_and_short_records_are_refused(samples, name, column, cause):
    with pytest.raises(InputError, match=cause):
        beat(samples / name, column=column)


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

"""Whatever a file holds, a reader gives finite numbers or an InputError that names the file."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from labctl.analysis.errors import InputError
from labctl.analysis.readers import read_pattern
from labctl.analysis.readers.beat_note import beat

pytestmark = pytest.mark.filterwarnings("error")

PIECES = [
    *',;\t |\n\r"#%.-+e\0()\N{DEGREE SIGN}\N{SUPERSCRIPT TWO}\N{ARABIC-INDIC DIGIT THREE}\N{LINE SEPARATOR}',
    *["0", "1", "-2.5", "1,234", "1e308", "-1e308", "1e-320", "1e999", "nan", "#N/A", "sep=;", "Mean"],
    *["Time", "angle", "dBm", "(rad)", "(V)", "Second", "Sequence", "sigma", "flagged", "averages"],
    *["Increment", "Sample Interval", "Sample Rate", "Vertical Units"],
]
GOOD = [
    "Angle (deg),Beat (mV),sigma,flagged,averages\n" + "".join(f"{a},{a * a}.5,1,0,2\n" for a in range(12)),
    "Second,Volt\n" + "".join(f"{n}e-6,{math.sin(n):.3f}\n" for n in range(32)),
    "X,CH1,Start,Increment,\nSequence,Volt,0,1e-6,\n"
    + "".join(f"{n},{math.sin(n):.2f},\n" for n in range(32)),
]


@pytest.fixture(scope="module")
def survives(tmp_path_factory):
    path = tmp_path_factory.mktemp("garbage") / "file.csv"

    def numbers_of_pattern():
        pattern = read_pattern(path)
        return [pattern.angle_deg, pattern.value]

    def numbers_of_beat():
        result = beat(path)
        return [result.frequency_hz, result.amplitude_v.value, result.amplitude_v.sigma, result.dc_v]

    def read(content):
        path.write_bytes(content)
        for numbers in (numbers_of_pattern, numbers_of_beat):
            try:
                assert np.isfinite(numbers()).all()
            except InputError as error:
                assert str(error).startswith(f"{path}: ")

    return read


@given(st.sampled_from([b"", b"\xff\xfe", b"\xef\xbb\xbf", b"PK\x03\x04"]), st.binary(max_size=200))
def test_any_bytes(survives, start, rest):
    survives(start + rest)


@given(st.lists(st.lists(st.sampled_from(PIECES), max_size=5), max_size=14), st.sampled_from(",;\t "))
def test_tables_of_odd_cells(survives, rows, separator):
    survives("\n".join(map(separator.join, rows)).encode())


@settings(max_examples=80)
@given(
    st.sampled_from(GOOD),
    st.lists(st.tuples(st.integers(0, 400), st.integers(0, 8), st.sampled_from(PIECES)), max_size=4),
)
def test_damaged_files(survives, text, edits):
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    survives(text.encode())

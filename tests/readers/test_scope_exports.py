"""Exports in each maker's layout, all of 0.25 V at 12.34 kHz on a level of 0.7 V."""

import math

import numpy as np
import pytest

from labctl.analysis.errors import InputError
from labctl.analysis.readers.beat_note import beat

STEP = 2e-6
TIMES = STEP * (np.arange(600) - 300)
NOISE = np.random.default_rng(0).normal(0, 0.002, (2, TIMES.size))
VOLTS = 0.7 + 0.25 * np.cos(math.tau * 12340 * TIMES + 1) + NOISE[0]


def rows(form, volts=VOLTS):
    return [
        form.format(n=n, t=t, us=t * 1e6, v=v, mv=v * 1e3, idle=idle)
        for n, (t, v, idle) in enumerate(zip(TIMES, volts, NOISE[1], strict=True))
    ]


def beside(settings, data):
    """Older Tektronix scopes put their settings to the left of the first samples."""
    return [f"{left},{right}" for left, right in zip(settings + [",,"] * len(data), data, strict=False)]


PLAIN = ["Time (s),Signal (V)", *rows("{t:.6e},{v:.5f}")]
EXPORTS = {
    "rigol, counted": [
        "X,CH1,CH2,Start,Increment,",
        "Sequence,Volt,Volt,-6.000000e-04,2.000000e-06,",
        *rows("{n},{idle:.2e},{v:.4e},"),
    ],
    "rigol, timed": [",CH2,CH4", "Second,Volt,Volt", *rows("{t:.5e},{v:.3e},{idle:.2e}, ")],
    "rigol DHO": ["Time(s),CH1V", *rows("{t:+.6E},{v:+.6E}")],
    "rigol, no times": ["CH1V,t0 =-6.000000e-04, tInc = 2.000000e-06,", *rows("{v:+.6E},,")],
    "keysight": ["x-axis,1,2", "second,Volt,Volt", "-602.000E-06,,", *rows("{t:+.6E},{idle:+.4E},{v:+.8E}")],
    "tektronix TDS": beside(
        [
            "Record Length,6.000000e+02,",
            "Sample Interval,2.000000e-06,",
            "Trigger Point,3.000000000000e+02,",
            ",,",
            "Source,CH1,",
            "Vertical Units,V,",
            "Vertical Scale,1.000000e-01,",
            "Horizontal Units,s,",
            "Pt Fmt,Y,",
            "Model Number,TDS2024C,",
        ],
        rows("{t:17.12f},{v:10.5f},"),
    ),
    "tektronix DPO": beside(
        ['"Record Length",600,"Points"', '"Sample Interval",2e-006,s', '"Trigger Point",300,"Samples"'],
        rows("{t:.8e},{v:.8e}"),
    ),
    "tektronix MSO": [
        "Model,MSO54",
        "Channel,CH1",
        "Waveform Type,ANALOG",
        "Horizontal Units,s",
        "Sample Interval,2.00000000e-06",
        "Record Length,600",
        "Zero Index,300.00",
        "Vertical Units,V",
        "",
        "ANALOG_Thumbnail",
        "yOffset,0",
        "TIME,CH1",
        *rows("{t:.8e},{v:.8e}"),
    ],
    "tektronix MDO": [
        "Model,MDO3024",
        "Firmware Version,1.26",
        "",
        "Sample Interval,2e-06,",
        "Record Length,600,",
        "Probe Attenuation,1,1",
        "Vertical Units,V,V",
        "Vertical Scale,0.1,0.1",
        ",,",
        "Label,,",
        "TIME,CH1,CH2",
        *rows("{t:.4e},{idle:.3g},{v:.4g}"),
    ],
    "siglent X-E": [
        "Record Length,Analog:600",
        "Sample Rate,500000.0",
        "Vertical Scale,CH1: 0.10",
        "Vertical Offset,CH1:0.00000",
        "Horizontal Scale, 0.000100000",
        "Second,Volt",
        *rows("{t:.11f},{v:.5f}"),
    ],
    "siglent HD": [
        "Record Length,Analog:600",
        "Sample Interval,2.000000E-06",
        "Vertical Units,V,",
        "Horizontal Units,s",
        "Source,C1",
        "Second,Value",
        *rows("{t:+.9E},{v:+.6E}"),
    ],
    "siglent CML": [
        "Record Length,600",
        "Sample Interval,CH1:0.0000000800000 CH2:0.0000000800000",
        "Vertical Units,CH1:V CH2:V,,",
        "Horizontal Units,s,,",
        "",
        "Source,CH1,CH2",
        "Second,Volt,Volt",
        *rows("{t:.11f},{v:.5f},{idle:.5f}"),
    ],
    "other units": ["t [\N{MICRO SIGN}s]\tU [mV]", *rows("{us:.1f}\t{mv:.2f}")],
    "german": [line.replace(",", ";").replace(".", ",") for line in PLAIN],
    "no header": rows("{t:.6e}  {v:.5f}"),
    "times last": ["CH4,CH2,", "Volt,Volt,Second", *rows("{idle:.2e},{v:.4e},{t:.5e}")],
}


@pytest.fixture
def export(tmp_path):
    def write(lines, name="trace.csv"):
        (tmp_path / name).write_bytes("\r\n".join([*lines, ""]).encode())
        return tmp_path / name

    return write


@pytest.mark.parametrize("layout", EXPORTS)
def test_each_layout_gives_the_tone(export, layout):
    result = beat(export(EXPORTS[layout]))
    assert result.frequency_hz == pytest.approx(12340, abs=2)
    assert result.amplitude_v.value == pytest.approx(0.25, abs=5e-4)
    assert result.dc_v == pytest.approx(0.7, abs=5e-4)
    assert result.samples == 600


def test_snr_is_amplitude_squared_over_the_variance_of_one_quadrature(export):
    result = beat(export(PLAIN), frequency=12340)
    assert result.snr_db == pytest.approx(20 * math.log10(0.25 / result.amplitude_v.sigma), abs=0.02)
    density = 0.002**2 * STEP  # two-sided
    assert result.snr_db == pytest.approx(10 * math.log10(0.25**2 * 600 * STEP / (2 * density)), abs=1)


def test_channels_are_chosen_by_name_or_number(export):
    path = export(EXPORTS["keysight"])
    assert "Took column 3" in " ".join(beat(path).warnings)
    assert [beat(path, column=name, frequency=12340).column for name in ("CH1", "CH2", 3, 1)] == [2, 3, 3, 2]


def test_samples_alone_need_their_interval(export):
    path = export(rows("{v:.5f}"))
    with pytest.raises(InputError, match="--interval"):
        beat(path)
    assert beat(path, interval=STEP).frequency_hz == pytest.approx(12340, abs=2)


def test_a_wrong_frequency_is_pointed_out(export):
    assert "A stronger tone of 0.25 V" in beat(export(PLAIN), frequency=12000).warnings[-1]


def test_a_clipped_record_is_pointed_out(export):
    result = beat(export([PLAIN[0], *rows("{t:.6e},{v:.5f}", np.minimum(VOLTS, 0.88))]))
    assert "clipped" in " ".join(result.warnings)
    assert not beat(export(PLAIN)).warnings
    coarse = np.round(VOLTS / 0.01) * 0.01
    assert not beat(export([PLAIN[0], *rows("{t:.6e},{v:.5f}", coarse)])).warnings


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (PLAIN[:200] + PLAIN[201:], "do not rise evenly: sample 200"),
        (PLAIN + PLAIN, "do not rise evenly: sample 601"),
        ([*PLAIN[:200], f"{TIMES[199]},9.9E+37", *PLAIN[201:]], "sample 200 .* out of range"),
        ([*PLAIN[:200], f"{TIMES[199]},0.7x", *PLAIN[201:]], "line 201, column 2"),
        (["Time (s),Current (mA)", *PLAIN[1:]], "not in volts"),
        (["Position (mm),Level (V)", *PLAIN[1:]], "no known time"),
        (["Sample,CH1", *rows("{n},{v:.4f}")], "counts samples"),
        ([PLAIN[0], *rows("{t:.6e},{idle:.5f}")], "no tone stands out"),
        (PLAIN[:6], "fewer than 8 samples"),
    ],
)
def test_a_spoilt_export_names_its_fault(export, lines, cause):
    with pytest.raises(InputError, match=cause):
        beat(export(lines))


def test_a_long_export_is_read_across_blocks(export, monkeypatch):
    whole = beat(export(PLAIN))
    monkeypatch.setattr("labctl.analysis.readers.tables.text_file.BLOCK", 1500)
    assert beat(export([*PLAIN[:300], "# a remark", *PLAIN[300:]])) == whole
    with pytest.raises(InputError, match="line 501, column 2"):
        beat(export([*PLAIN[:500], f"{TIMES[499]},1.2.3", *PLAIN[501:]]))


def test_one_bad_file_does_not_lose_the_others(labctl, export):
    result = labctl("beat", "absent.csv", export(PLAIN), "--frequency", "12.34kHz", "--json", exit_code=2)
    assert "absent.csv" in result.stderr
    assert [each["amplitude_v"]["value"] for each in result.objects] == [pytest.approx(0.25, abs=5e-4)]
    assert "Amplitude (V peak)" in labctl("beat", "trace.csv").stdout


def test_an_empty_channel_is_named(export):
    result = beat(export(["Time (s),CH1 (V),CH2 (V)", *rows("{t:.6e},,{v:.5f}")]))
    assert result.warnings == ("Left out what holds no plain numbers: column 2 (CH1 (V)).",)

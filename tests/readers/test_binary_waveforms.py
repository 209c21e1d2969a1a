"""Binary files of scopes and arrays, written here in each maker's layout, and real ones where present."""

import struct
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import waveform_files as files
from waveform_files import AMPLITUDE, DC, FREQUENCY, INTERVAL, WRITERS, tone

from labctl.analysis.errors import InputError
from labctl.analysis.readers import read_pattern
from labctl.analysis.readers.beat_note import beat
from labctl.analysis.readers.spectra import AxisScale, read_spectra
from labctl.analysis.readers.tables.table import Dialect
from labctl.analysis.readers.waveforms.formats import read_channels


def volts_in(path, **options):
    return pytest.approx(beat(path, **options).amplitude_v.value, rel=3e-3)


def only_channel(path):
    [channel] = read_channels(path).values()
    return channel


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_is_told_by_its_content_and_gives_its_tone(name, tmp_path, capfd):
    path = WRITERS[name](tmp_path / "trace.csv", tone())
    result = beat(path)
    assert result.frequency_hz == pytest.approx(FREQUENCY, rel=1e-4)
    assert (result.amplitude_v.value, result.dc_v) == pytest.approx((AMPLITUDE, DC), abs=6e-4)
    assert result.samples == 600
    assert capfd.readouterr() == ("", "")
    cut = path.with_suffix(".Wfm.bin") if name.startswith("rs-") else path
    cut.write_bytes(cut.read_bytes()[:-300])
    with pytest.raises(InputError, match="cut short"):
        beat(path)


@pytest.mark.parametrize(
    "name", ["keysight.bin", "lecroy.trc", "tektronix-1.wfm", "tektronix-3.wfm", "siglent-4.bin"]
)
def test_another_reader_agrees_with_what_the_tests_write(name, tmp_path):
    from RigolWFM import Wfm

    path = WRITERS[name](tmp_path / name, tone())
    [theirs] = Wfm.from_file(str(path)).channels
    assert only_channel(path).samples() == pytest.approx(theirs.volts, abs=1e-6)


def test_channels_go_by_their_numbers_on_the_scope(tmp_path):
    more = [(b"3", tone(amplitude=0.1), 1, [1]), (b"4", tone(amplitude=2), 4, [1]), (b"D0", tone(), 0, [6])]
    path = files.keysight_bin(tmp_path / "a.bin", tone(), more=more)
    assert (beat(path).column, beat(path, column="ch3").column) == (1, 3)
    assert "against time: column 4 (CH4), column 5 (D0)." in beat(path).warnings[0]
    assert [volts_in(path, column=each) for each in (3, "C3", "Channel 3")] == [0.1] * 3
    assert volts_in(path, column=4, value_unit="mV") == 2e-3
    for column, message in {2: "no channel '2'", 4: "in 'A', not in volts", "D0": "logic"}.items():
        with pytest.raises(InputError, match=message):
            beat(path, column=column)


def test_either_file_of_a_pair_with_two_channels(tmp_path):
    path = files.rohde_schwarz(tmp_path / "a.bin", tone(), kind=1, second=tone(amplitude=0.1))
    assert volts_in(path, column="CH3") == 0.1
    assert volts_in(tmp_path / "a.Wfm.bin") == AMPLITUDE
    path.unlink()
    with pytest.raises(InputError, match=r"Put a\.bin beside it"):
        beat(tmp_path / "a.Wfm.bin")


@pytest.mark.parametrize(
    ("write", "options"),
    [
        (files.keysight_bin, {"more": [(b"1", tone(amplitude=0.4), 1, [1])] * 10}),
        (files.keysight_h5, {"segments": 11}),
        (files.lecroy_trc, {"segments": 11}),
        (files.tektronix_wfm, {"frames": 11}),
    ],
)
def test_segments_are_not_joined(write, options, tmp_path):
    result = beat(write(tmp_path / "a", tone(), **options))
    assert (result.samples, result.amplitude_v.value) == (600, pytest.approx(AMPLITUDE, rel=3e-3))
    assert "The record has 11 segments; took the first." in result.warnings


@pytest.mark.parametrize(
    ("write", "options", "message"),
    [
        (files.lecroy_trc, {"record_type": 9}, "peak-detect"),
        (files.lecroy_trc, {"record_type": 2}, "no record against time"),
        (files.lecroy_trc, {"unit": b"A"}, "not in volts"),
        (files.rigol_ds2000, {"mode": 2}, "peak-detect"),
        (files.tektronix_wfm, {"storage": 1}, "peak-detect"),
        (files.tektronix_isf, {"form": "ENV"}, "peak-detect"),
        (files.rohde_schwarz, {"TraceType": "eRS_TRACE_TYPE_ENVELOPE"}, "peak-detect"),
        (files.rohde_schwarz, {"NumberOfAcquisitions": 3}, "history"),
        (files.rohde_schwarz, {"BaseUnit": "eRS_UNIT_LEVEL_A"}, "not in volts"),
    ],
)
def test_what_is_no_record_of_volts_is_refused(write, options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        beat(write(tmp_path / "a.bin", tone(), **options))


def test_arrays_in_any_arrangement(tmp_path):
    path, times = tmp_path / "a.npy", np.arange(600) * INTERVAL
    named = np.rec.fromarrays([times * 1e3, tone() * 1e3], names=["Time (ms)", "Beat (mV)"])
    for array in (np.array([times, tone()]), np.asfortranarray(np.c_[times, tone()].astype(">f4")), named):
        np.save(path, array)
        assert (beat(path).frequency_hz, AMPLITUDE) == (pytest.approx(FREQUENCY, rel=1e-4), volts_in(path))
    for array in (tone(), np.c_[np.arange(600), tone()], np.c_[times**2, tone()]):
        np.save(path, array)
        with pytest.raises(InputError, match="--interval"):
            beat(path)
        assert volts_in(path, interval=INTERVAL) == AMPLITUDE
    scipy.io.savemat(tmp_path / "a.mat", {"Tinterval": INTERVAL, "A": tone(), "B": tone() / 2}, format="4")
    assert volts_in(tmp_path / "a.mat", column="B") == AMPLITUDE / 2
    scipy.io.savemat(tmp_path / "a.mat", {"t": times, "v": tone(), "taps": np.hanning(21)})
    assert volts_in(tmp_path / "a.mat") == AMPLITUDE
    scipy.io.savemat(tmp_path / "a.mat", {"t": times, "v": tone(), "fs": 10 / INTERVAL})
    with pytest.raises(InputError, match="disagree"):
        beat(tmp_path / "a.mat")


def test_no_pickle_no_other_file_and_no_bomb(tmp_path):
    np.save(tmp_path / "pickle.npy", np.array([{}] * 20))
    files.keysight_h5(tmp_path / "other.h5", tone())
    with h5py.File(tmp_path / "link.h5", "w") as file:
        file["Waveforms"] = h5py.ExternalLink(tmp_path / "other.h5", "Waveforms")
    with h5py.File(tmp_path / "outside.h5", "w") as file:
        file.create_dataset("v", (100,), "u1", external=[(tmp_path / "other.h5", 0, 100)])
    with h5py.File(tmp_path / "hollow.h5", "w") as file:
        file.create_dataset("v", (90_000_000,), "f8", compression="gzip")
    with h5py.File(tmp_path / "chunk.h5", "w") as file:  # one chunk that unpacks far past its own size
        dataset = file.create_dataset("v", (100,), "f8", compression="gzip")
        dataset.id.write_direct_chunk((0,), packed := zlib.compress(bytes(40_000_000)))
    start = files.mat(tmp_path / "bomb.mat", tone()).read_bytes()[:128]
    files.saved(tmp_path / "bomb.mat", start, struct.pack("<2I", 15, len(packed)), packed)
    for name, message in {
        "pickle.npy": "objects",
        "link.h5": "no waveform",
        "outside.h5": "other files",
        "hollow.h5": "far more samples",
        "chunk.h5": "damaged",
        "bomb.mat": "far more samples",
    }.items():
        with pytest.raises(InputError, match=message):
            beat(tmp_path / name, interval=1)


def test_a_wrong_size_of_a_string_neither_hangs_nor_fills_the_memory(tmp_path):
    path = files.keysight_h5(tmp_path / "a.h5", tone())
    with h5py.File(path, "r+") as file:
        file["Waveforms/Channel 1"].attrs["YUnits"] = "Volt"
    assert volts_in(path) == AMPLITUDE
    good = path.read_bytes()
    heap = good.index(b"GCOL")
    for place, field in ((heap + 16, bytes(16)), (good.index(struct.pack("<IQ", 4, heap)), b"\0\0\0\x40")):
        path.write_bytes(good[:place] + field + good[place + len(field) :])
        with pytest.raises(InputError, match=r"damaged.*string"):
            beat(path)


@pytest.mark.parametrize("name", ["lecroy.trc", "rs-4.bin"])
def test_a_folder_is_a_pattern(name, tmp_path):
    levels = [0.1, 0.3, 0.2]
    for number, level in enumerate(levels, 9):
        WRITERS[name](tmp_path / f"C1Trace{number}{name[-4:]}", tone(amplitude=level))
    assert read_pattern(tmp_path, angles="0:20:10").value == pytest.approx(levels, rel=3e-3)
    (tmp_path / "angles.csv").write_text("file,angle\nC1Trace11,0\nC1Trace9,10\n")
    assert read_pattern(tmp_path).value == pytest.approx([0.2, 0.1], rel=3e-3)


def test_binary_files_beside_a_folder_s_tables_change_nothing(tmp_path):
    for number in (1, 2):
        np.savetxt(tmp_path / f"{number}.csv", np.c_[np.arange(600) * INTERVAL, tone()], delimiter=",")
        files.keysight_bin(tmp_path / f"{number}.bin", tone() / 2)
    assert read_pattern(tmp_path, angles="0,10").value == pytest.approx([AMPLITUDE] * 2, rel=3e-3)
    (tmp_path / "angles.csv").write_text("file,angle\n1,0\n2,10\n".replace("\n1", "\n1.csv"))
    assert read_pattern(tmp_path).value == pytest.approx([AMPLITUDE] * 2, rel=3e-3)


def test_a_laser_ramp_is_a_spectrum(tmp_path):
    ramp = np.linspace(-1, 1, 600)
    light = 2 + np.exp(-(((ramp - 0.2) / 0.1) ** 2))
    path = files.keysight_bin(tmp_path / "a.bin", ramp, more=[(b"2", light, 1, [1])])
    [by_volts], _ = read_spectra(path, Dialect(), scale=AxisScale(50e6, "V"))
    [by_time], _ = read_spectra(path, Dialect(), scale=AxisScale(1e12, "s"), value_columns=["CH2"])
    assert by_volts.detuning[by_volts.light.argmax()] == pytest.approx(10e6, abs=1e5)
    assert (np.ptp(by_time.detuning), by_time.unit) == (pytest.approx(599e6), "V")


@pytest.mark.parametrize(
    ("name", "hertz", "within", "volts"),
    [
        ("rigol_DHO824/data.bin", 1000.0, 0.05, 0.1914),
        ("rigol_DS1102E_square.wfm", 4165, 0.1, 3.53),  # from its 13 rising edges
        ("keysight_DSOX1102G_1kHz_sine.bin", 1000.1, 0.1, 0.5064),
        ("lecroy_WP254HD_158kHz.trc", 158_177.4, 0.1, 1.967e-3),
        ("rs_rtp_01.bin", 1000.0, 0.05, 0.6533),
        ("rs_rtp_01.Wfm.bin", 1000.0, 0.05, 0.6533),
        ("layouts/tektronix_sine.isf", 100e3, 4, 0.250),
        ("layouts/siglent_sine.bin", 100e3, 2, 0.500),
    ],
)
def test_real_files(samples, name, hertz, within, volts):
    result = beat(samples / name)
    assert result.frequency_hz == pytest.approx(hertz, abs=within)
    assert result.amplitude_v.value == pytest.approx(volts, rel=1e-3)


def test_real_samples_one_by_one(samples):
    ramp = only_channel(samples / "tektronix_MSO64_ramp.wfm")
    volts = ramp.samples()
    assert (volts.size, ramp.interval, volts.min(), volts.max()) == pytest.approx(
        (50_000, 40e-12, -0.152, 0.144)
    )
    with pytest.raises(InputError, match="no tone"):
        beat(samples / "tektronix_MSO64_ramp.wfm")
    volts = only_channel(samples / "rigol_DHO824/data.bin").samples()
    assert (volts.min(), volts.max()) == pytest.approx((-0.57e-3, 302.9e-3), abs=5e-5)


@pytest.mark.parametrize(("name", "step"), [("freq", 0.5), ("x", 250.0)])
def test_an_array_of_hertz_is_not_taken_for_seconds(tmp_path, name, step):
    ripple = np.sin(np.arange(601) / 3) - 60
    scipy.io.savemat(tmp_path / "spectrum.mat", {name: step * np.arange(601), "level": ripple})
    with pytest.raises(InputError, match="looks like hertz"):
        beat(tmp_path / "spectrum.mat")

"""Writes a tone in each binary format, for the tests, the fuzzer and the timing of the readers.

Each writer takes volts within +/-0.5 V, `INTERVAL` apart, and returns the file's path.
"""

import struct
import wave
import zlib
from functools import partial

import h5py
import numpy as np
import scipy.io

INTERVAL, FREQUENCY, AMPLITUDE, DC = 1e-6, 31_234.0, 0.25, 0.1


def tone(samples=600, amplitude=AMPLITUDE):
    clean = DC + amplitude * np.cos(2 * np.pi * FREQUENCY * INTERVAL * np.arange(samples))
    return np.random.default_rng(0).normal(clean, 2e-3)


def codes(volts, step, zero, kind):
    return np.round((volts - zero) / step).astype(kind)


def header(size, *fields, order="<"):
    """Each field is its place, its layout and its values."""
    block = bytearray(size)
    for place, layout, *values in fields:
        struct.pack_into(order + layout, block, place, *values)
    return bytes(block)


def saved(path, *parts):
    path.write_bytes(b"".join(map(bytes, parts)))
    return path


def keysight_bin(path, volts, mark=b"AG10", more=()):
    """`more` holds further waveforms as (label, volts, unit, types of buffer)."""
    size = "Q" if mark == b"RG03" else "I"
    parts = []
    for label, values, unit, buffers in [(b"1" if mark < b"R" else b"CH1", volts, 1, [1]), *more]:
        counts = (0, "4I", 140, len(buffers), len(buffers), values.size)
        parts.append(header(140, counts, (32, "2d2I", INTERVAL, 0, 2, unit), (112, "16s", label)))
        for kind in buffers:
            parts.append(struct.pack("<I2H" + size, 8 + struct.calcsize(size), kind, 4, 4 * values.size))
            parts.append(values.astype("<f4").tobytes())
    return saved(path, mark, struct.pack(f"<{size}I", sum(map(len, parts)), 1 + len(more)), *parts)


def keysight_h5(path, volts, segments=0, kind="i2"):
    with h5py.File(path, "w") as file:
        file["FileType/KeysightH5FileType"] = np.bytes_("Keysight Waveform")
        group = file.create_group("Waveforms/Channel 1")
        group.attrs.update(XInc=INTERVAL, YInc=2e-5, YOrg=0.05, NumSegments=segments, WaveformType=1)
        group.attrs.update(XUnits=np.bytes_("Second"), YUnits=np.bytes_("Volt"))
        for number in range(1, max(segments, 1) + 1):
            values = volts.astype(kind) if kind == "f4" else codes(volts / number, 2e-5, 0.05, kind)
            group[f"Channel 1 Seg{number}Data" if segments else "Channel 1Data"] = values
    return path


def lecroy_trc(path, volts, order="<", width=2, segments=1, record_type=0, unit=b"V"):
    step, count = 1.2 / 256**width, volts.size * segments
    description = header(
        346,
        (0, "16s16s2H", b"WAVEDESC", b"LECROY_2_3", width - 1, order == "<"),
        (36, "7I", 346, 6, 0, 16 * segments, 0, 0, count * width),
        (116, "8i", count, count, 0, count - 1, 0, 1, 0, segments),
        (156, "2f", step, -0.05),
        (176, "f", INTERVAL),
        (196, "48s48s", unit, b"S"),
        (316, "H", record_type),
        (328, "f", 10),
        order=order,
    )
    samples = codes(np.tile(volts, segments), step, 0.05, f"{order}i{width}").tobytes()
    return saved(path, b"#9000000000", description, b"remark", bytes(16 * segments), samples)


def tektronix_wfm(path, volts, version=3, order="<", frames=1, storage=0):
    values, times, curve = {1: (166, 478, 790), 2: (168, 480, 792), 3: (168, 488, 808)}[version]
    frame = bytes(32) + codes(volts, 2e-5, 0.05, order + "i2").tobytes() + bytes(32)
    start = curve + 30 + 54 * (frames - 1)
    description = header(
        start,
        (0, "10s", (b"\x0f\x0f" if order == "<" else b"\xf0\xf0") + b":WFM#00%d" % version),
        (15, "Bi", 2, start),
        (72, "I", frames - 1),
        (122, "i", 2),
        (142, "I", 1),
        (values, "2dI20s", 2e-5, 0.05, 0, b"V"),
        (values + 72, "2i", 0, storage),
        (times, "2dI20s", INTERVAL, 0, volts.size + 32, b"s"),
        (curve + 10, "5I", 0, 32, len(frame) - 32, len(frame), len(frame)),
        order=order,
    )
    return saved(path, description, frame * frames, bytes(8))


def tektronix_isf(path, volts, form="Y", as_text=False):
    samples = codes(volts, 2e-5, 0.05 - 100 * 2e-5, ">i2")
    preamble = (
        f":WFMP:NR_P {volts.size};:WFMP:BYT_N 2;BIT_N 16;ENC {'ASC' if as_text else 'BIN'};BN_F RI;BYT_O MSB;"
        f'WFI "Ch1, DC coupling; 100mV/div";PT_F {form};XUN "s";XIN 1.0000E-6;XZE 0;YUN "V";'
        "YMU 20.0E-6;YOF 100;YZE 50.0E-3;:CURV "
    )
    curve = (
        ",".join(map(str, samples)).encode() if as_text else b"#8%08d" % samples.nbytes + samples.tobytes()
    )
    return saved(path, preamble.encode(), curve, b"\n")


def rohde_schwarz(path, volts, kind=4, second=None, **changes):
    """`second` is the volts of channel 3, which makes it an export of several channels."""
    levels = 253 * (256 if kind == 1 else 1)
    rows = np.pad(np.c_[volts] if second is None else np.c_[volts, second], ((5, 3), (0, 0)))
    stored = codes(rows, 1 / levels, -0.05, f"<i{kind + 1}") if kind < 2 else rows.astype("<f4")
    if kind == 6:
        stored = np.c_[(np.arange(len(rows)) * INTERVAL)[:, None].view("<f4"), stored]
    own = {"VerticalScale": 0.1, "VerticalPosition": 1, "VerticalOffset": 0.05}
    settings = own | {
        "RecordLength": volts.size,
        "LeadingSettlingSamples": 5,
        "XStart": 0,
        "XStop": volts.size * INTERVAL,
        "NofQuantisationLevels": levels,
        "TraceType": "eRS_TRACE_TYPE_NORMAL",
        "BaseUnit": "eRS_UNIT_LEVEL_V",
        "Source": "eRS_SIGNAL_SOURCE_CH1_TR1",
        "MultiChannelExport": "eRS_ONOFF_OFF" if second is None else "eRS_ONOFF_ON",
    }
    lines = [f'<Prop Avail="0" Name="{key}" Value="{value}"/>' for key, value in (settings | changes).items()]
    each = own | {"ExportState": "eRS_ONOFF_ON", "ViewUnit": "eRS_UNIT_LEVEL_V"}
    each |= {"Source": "eRS_SIGNAL_SOURCE_CH%_TR1"}
    for key, value in each.items():
        first, third = (str(value).replace("%", number) for number in "13")
        lines.append(f'<Prop Name="MultiChannel{key}" I_0="{first}" I_2="{third}"/>')
    saved(path.with_suffix(".Wfm.bin"), struct.pack("<2I", kind, len(rows)), stored.tobytes())
    text = '<?xml version="1.0"?>\n<Database SaveItemType="Data">\n' + "\n".join(lines) + "\n</Database>"
    return saved(path, text.encode())


def siglent_bin(path, volts, version=4):
    """From version 2 on, through a probe of ten."""
    rate = (1e-6 / INTERVAL, 10)  # in MSa/s
    if version == 6:
        samples = codes(volts, 2e-5, -0.6, "<u2")
        first = header(108, (0, "I2H8s", 6, 108, 0, b"SDS7404A"), (104, "I", 1))
        fields = [(4, "I", 264), (16, "2s", b"C1"), (104, "d", INTERVAL), (144, "s", b"s")]
        fields += [(176, "2d", 30000, 2e-5), (224, "s", b"V"), (248, "2Q", samples.size, samples.nbytes)]
        return saved(path, first, header(264, *fields), samples.tobytes())
    if version < 2:
        places = {0.1: (68, 144, 2724, 35424), 0.2: (68, 180, 3544, 37676), 1: (0, 16, 244, 2048)}
        switch, division, count, start = places[version]
        fields = [(switch, "I", 1), (division, "dI", 100, 7), (count, "IdI", volts.size, *rate)]
        return saved(path, header(start, *fields), codes(volts, 0.004, -0.512, "u1").tobytes())
    shift, is_wide = 4 * (version == 4), version > 2
    fields = [
        (4, "I", 1),
        (20, "d8I", 10, 7, 0, 1, 1, 0, 1, 0, 1),
        (180, "dI", -5 if version == 4 else 5, 7),
        (488, "IdI", volts.size, *rate),
        (576, "d", 10),
        (608, "B", is_wide),
        (620, "I", 7680 * is_wide),
    ]
    start = 4096 if shift else 2048
    step, kind, middle = (0.1 / 7680, "<u2", 32768) if is_wide else (0.004, "u1", 128)
    first = header(start, (0, "2I", version, start), *((place + shift, *rest) for place, *rest in fields))
    return saved(path, first, codes(volts, step, 0.05 - middle * step, kind).tobytes())


def rigol_ds1000e(path, volts):
    """10 mV a division, through a probe of ten."""
    fields = [(0, "2s", b"\xa5\xa5"), (28, "I", volts.size), (44, "f", 10), (49, "B", 1), (52, "i", 10_000)]
    return saved(
        path, header(276, *fields, (100, "f", 1 / INTERVAL)), codes(volts, -0.004, 0.5, "u1").tobytes()
    )


def rigol_ds1000z(path, volts):
    fields = [
        (0, "4s", b"\1\xff\xff\xff"),
        (48, "B", 1),
        (84, "B", 0xD8),
        (88, "B", 1),
        (256, "2I", 600, 300),
    ]
    fields += [(116, "If", volts.size, 1e-9 / INTERVAL), (124, "B", 1), (132, "2f2B", 0.08, 0.08, 0, 2)]
    return saved(path, header(900, *fields), codes(volts, 0.004, -0.508, "u1").tobytes())


def rigol_ds2000(path, volts, mode=0):
    fields = [(0, "4s", b"\xa5\xa5\x38"), (44, "B", 1), (64, "B", 1), (68, "I", 900), (84, "H", mode)]
    fields += [(96, "f", 1 / INTERVAL), (120, "B", 1), (128, "2f2B", 0.1, 0, 0, 2)]
    fields += [(236, "5I", 556, 0, volts.size, 0, volts.size)]
    return saved(path, header(900, *fields), codes(volts, 0.004, -0.508, "u1").tobytes())


def rigol_dho(path, volts):
    settings = zlib.compress(header(60, (1, "q", 150_000_000)))
    block = struct.pack("<6H", 1, 5, 60, len(settings), len(settings), 0) + settings
    counts = header(40, (0, "Q", volts.size), (16, "I", 1250), (24, "I", volts.size))
    samples = codes(volts, 2e-5, -32768 * 2e-5, "<u2").tobytes()
    return saved(path, header(24, (0, "I", 2)), block, bytes(20), counts, samples)


def npy(path, volts):
    with path.open("wb") as file:
        np.save(file, np.c_[np.arange(volts.size) * INTERVAL, volts])
    return path


def mat(path, volts, layout="plain", **options):
    raw = {"Data": codes(volts, 2e-5, 0.05, "i2"), "XInc": INTERVAL, "YInc": 2e-5, "YOrg": 0.05}
    variables = {
        "plain": lambda: {"remark": "horn at 5 deg", "t": np.arange(volts.size) * INTERVAL, "v": volts},
        "picoscope": lambda: {"Tinterval": INTERVAL, "Length": volts.size, "A": volts.astype("f4")},
        "keysight": lambda: {"Frame": {"Model": "DSOS"}, "Channel_1": raw | {"YUnits": "Volt"}},
    }[layout]()
    with path.open("wb") as file:
        scipy.io.savemat(file, variables, oned_as="column", **options)
    return path


def mat_7_3(path, volts):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("v", data=volts[None], compression="gzip")
        file["fs"] = [[1 / INTERVAL]]
        file["remark"] = np.array([list(b"the horn at five degrees")], "u2").T
        for name, kind in {"v": "double", "fs": "double", "remark": "char"}.items():
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def wav(path, volts, width=2):
    whole = codes(volts, 2.0 ** (1 - 8 * width), -1 if width == 1 else 0, "<i4")
    with wave.open(str(path), "wb") as file:
        file.setparams((1, width, round(1 / INTERVAL), 0, "NONE", ""))
        file.writeframes(whole[:, None].view("u1")[:, :width].tobytes())
    return path


WRITERS = {
    "keysight.bin": keysight_bin,
    "keysight.h5": keysight_h5,
    "keysight-floats.h5": partial(keysight_h5, kind="f4"),
    "keysight.mat": partial(mat, layout="keysight"),
    "lecroy.trc": lecroy_trc,
    "lecroy-bytes.trc": partial(lecroy_trc, order=">", width=1),
    "rigol-mso5000.bin": partial(keysight_bin, mark=b"RG01"),
    "rigol-dho.bin": partial(keysight_bin, mark=b"RG03"),
    "rigol-ds1000e.wfm": rigol_ds1000e,
    "rigol-ds1000z.wfm": rigol_ds1000z,
    "rigol-ds2000.wfm": rigol_ds2000,
    "rigol-dho.wfm": rigol_dho,
    **{f"rs-{kind}.bin": partial(rohde_schwarz, kind=kind) for kind in (0, 1, 4, 6)},
    **{f"siglent-{each}.bin": partial(siglent_bin, version=each) for each in (0.1, 0.2, 1, 2, 3, 4, 6)},
    "tektronix-1.wfm": partial(tektronix_wfm, version=1, order=">"),
    "tektronix-2.wfm": partial(tektronix_wfm, version=2),
    "tektronix-3.wfm": tektronix_wfm,
    "tektronix.isf": tektronix_isf,
    "tektronix-text.isf": partial(tektronix_isf, as_text=True),
    "array.npy": npy,
    "plain.mat": mat,
    "packed.mat": partial(mat, do_compression=True),
    "picoscope.mat": partial(mat, layout="picoscope", format="4"),
    "hdf5.mat": mat_7_3,
    **{f"sound-{8 * width}.wav": partial(wav, width=width) for width in (1, 2, 3)},
}

"""Small exports in each analyser's layout, all of one line of -30 dBm at 100 kHz: 10 mV peak into 50 ohm."""

import numpy as np

HERTZ = np.linspace(0, 300e3, 301)
BANDWIDTH = 3e3
DBUV = 106.9897  # at 0 dBm


def dbm(volts=0.01, *, seed=0, centre=100e3, floor=2e-5, hertz=HERTZ, spur=0.0):
    """A line in complex noise of `floor` volts a quadrature, beside a much higher one at 0 Hz."""
    noise = np.random.default_rng(seed).normal(0, floor, (2, hertz.size))
    lines = ((0.3, 0), (volts, centre), (spur, centre + 9e3))
    shown = sum(height * 2 ** (-2 * ((hertz - at) / BANDWIDTH) ** 2) for height, at in lines)
    return 10 * np.log10(np.abs(shown + noise[0] + 1j * noise[1]) ** 2 / 100 / 1e-3)


def rows(form, levels=None):
    levels = dbm() if levels is None else levels
    return [
        form.format(f=f, mhz=f / 1e6, dbm=p, dbuv=p + DBUV, dbmv=p + DBUV - 60, idle=idle, mw=10 ** (p / 10),
                    rms=(0.05 * 10 ** (p / 10)) ** 0.5, peak=(0.1 * 10 ** (p / 10)) ** 0.5)
        for f, p, idle in zip(HERTZ, levels, dbm(0, seed=1), strict=True)
    ]  # fmt: skip


def x_series(points, start=0, stop=300000, x="Hz", y="dBm", names="Trace1"):
    return [
        *["Trace", "Swept SA", "A.25.08,N9020A", "526 B25 P26 ,01", "Segment,0"],
        *[
            f"Number of Points,{len(points)}",
            f"Start Frequency,{start}",
            f"Stop Frequency,{stop}",
            "RBW,3000",
        ],
        *["Detector,Peak", f"Trace Name,{names}", f"X Axis Units,{x}", f"Y Axis Units,{y}", "DATA", *points],
    ]


def rohde_schwarz(*traces):
    lines = ["Type;FSV-7;", "Mode;ANALYZER;", "Center Freq;150000.000000;Hz", "Span;300000.000000;Hz"]
    lines += ["RBW;3000.000000;Hz", "x-Unit;Hz;", "y-Unit;dB\N{MICRO SIGN}V;"]
    for number, points in enumerate(traces, 1):
        lines += [f"TRACE {number}:", "Trace Mode;CLR/WRITE;", f"Values;{len(points)};", *points]
    return [*lines, "TRACE 6:", "Trace Mode;BLANK;"]


def siglent(name, points):
    return [
        f"Trace Name,Trace {name}",
        "Trace Type,Clear Write",
        "Detector,Positive Peak",
        "Trace Data",
        *points,
    ]


def tektronix(points):
    return [
        *["Spectrum 1,1/2/2025 10:00:00", "[Global Parameters]", "Frequency,150000,Hz", "", "[Parameters]"],
        *["Span,300000,Hz", "RBW,3000,Hz", "", "[Traces]", "[Trace]", "Trace 1,,dBm,-1,-1"],
        *["NumberPoints,301", "XStart,0,Hz", "XStop,300000,Hz", *points],
    ]


EXPORTS = {
    "keysight X-series": x_series(rows("{f:.0f},{idle:.6f},{dbm:.6f},-1000"), names="Trace1,Trace2,Trace3"),
    "keysight N9340B": [
        line.replace(",", "\0,") + "\0"
        for line in [
            *["File:,/bd0/A.CSV", "System Parameter:,Default Unit:dBm/Hz/s", "Ref,106.00dBuV,Ref Offset,0.0"],
            *["Start Freq,0.000000,Stop Freq,300000.000000", "VBW,3000.000000,AUTO,RBW,3000.000000,MAN", ""],
            "Marker,Marker Trace,Mode,X Axis,Amplitude,Delta X,Delta Y",
            *[f"{number},1,Normal,183.2 kHz,43.42dBuV,," for number in range(1, 7)],
            *["", "Trace Data:(Unit:dBuV)", "Frequency(Hz),Trace1(VIEW),", *rows("{f:.6f},{dbuv:.2f},")],
        ]
    ],
    "keysight FieldFox": [
        *["! FILETYPE CSV", "! VERSION 1.0,1", "! MODEL N9914A", "! DATA Freq,SA Clear-Write,SA Blank"],
        *["! FREQ UNIT Hz", "! DATA UNIT dBm", "BEGIN", *rows("{f:.0f},{dbm:.9f},0"), "END"],
    ],
    "HP ESA": [
        *["10:57:22 Jan 2 2025,A:\\TRACE001.CSV", "Title:,\0", "Model:,E4411B", "Serial Number:,US0"],
        *["Center Frequency:,150000,Hz", "Span:,300000,Hz", "Resolution Bandwidth:,3000,Hz"],
        *["Reference Level:,7.30000e+01,dBuV", "Sweep Time:,6.4e-02,Sec", "Num Points:,301", "", ""],
        *[",Trace1,Trace2", "Hz,dBmV,dBm", *rows("{f:.0f},{dbmv:.5e},{idle:.5e}")],
    ],
    "R&S": rohde_schwarz(rows("{f:.6f};{idle:.6f};"), rows("{f:.6f};{dbuv:.6f};")),
    "R&S, auto peak, commas": [
        line.replace(".", ",") for line in rohde_schwarz(rows("{f:.6f};{dbuv:.6f};{idle:.6f}"))
    ],
    "R&S handheld": [
        *["Name,Sweep,", "Center Frequency,150000,Hz", "Span,300000,Hz", "RBW,3000,Hz", ""],
        *["Frequency [Hz],Magnitude [dBm],", *rows("{f:.0f},{dbm:.4f},")],
    ],
    "rigol DSA": ["Trace1,", "Freq,,Amp,,", *rows("{f:20.0f},Hz,{dbm:20.2f}, dBm,")],
    "siglent": [
        *["Machine Model,SSA3021X", "Y Axis Scale,LOG", "Y Axis Unit,dBm", "Number of Points,301"],
        *["Start Frequency,0", "Stop Frequency,300000", "RBW,3000"],
        *siglent("A", rows("{f:.0f},{dbm:.2f}")),
        *siglent("B", rows("{f:.0f},{idle:.2f}")),
    ],
    "tektronix": tektronix(rows("{dbm:.6f},{f:.0f}")),
    "tektronix, levels alone": tektronix(rows("{dbm:.6f}")),
    "table in MHz": ["Frequency (MHz)\tLevel (dBm)", *rows("{mhz:.6f}\t{dbm:.3f}")],
    "table, falling": ["freq_hz,power_dbm", *rows("{f:.0f},{dbm:.3f}")[::-1]],
    "table in watts": ["Frequency (Hz),Power (mW)", *rows("{f:.0f},{mw:.5e}")],
    "table in volts": ["Frequency (Hz),Level (V)", *rows("{f:.0f},{rms:.5e}")],
    "table in peak volts": [
        "n,Level (Vpk),f (Hz)",
        *(f"{n},{row}" for n, row in enumerate(rows("{peak:.5e},{f}"))),
    ],
}


def encoded(lines):
    return "\r\n".join([*lines, ""]).encode("cp1252")

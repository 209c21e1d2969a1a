"""Cuts, flips and inflates good files of every kind that labctl parses, and reads them.

Each must give finite numbers or one InputError: no traceback, warning, crash or hang, and little memory.
A case is a file's name and a seed. `--only NAME --first SEED --cases 1 --keep FOLDER` repeats one.
"""

import argparse
import contextlib
import multiprocessing
import random
import re
import shutil
import struct
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from importlib import resources
from pathlib import Path

import numpy as np
import openpyxl
from analyser_exports import EXPORTS
from waveform_files import INTERVAL, WRITERS, tone

import labctl
from labctl.analysis.errors import InputError
from labctl.analysis.readers import read_pattern
from labctl.analysis.readers.beat_note import beat
from labctl.analysis.readers.exports import read_export
from labctl.analysis.readers.spectra import AxisScale, read_spectra
from labctl.analysis.readers.tables.table import Dialect
from labctl.benchfile.load import load_bench

MOST_SECONDS, MOST_MEGABYTES, LONGEST_MESSAGE = 30, 700, 3000  # a message may also quote the file
NUMBERS = [b"0", b"-1", b"1e308", b"-1e308", b"1e-320", b"1e999", b"nan", b"inf", b"4294967296", b"9" * 5000]
FIELDS = [
    *(struct.pack(order + "I", n) for order in "<>" for n in (0, 1, 2**16, 5 * 10**7, 2**31 - 1, 2**32 - 1)),
    *(struct.pack("<Q", n) for n in (0, 2**40, 2**63 - 1, 2**64 - 1)),
    *(struct.pack("<" + kind, x) for kind in "fd" for x in (np.nan, np.inf, 1e38, 1e-44, -1)),
    *(struct.pack("<d", x) for x in (1e308, 5e-324)),
]


def rows(layout, *columns):
    return "".join(layout % row for row in zip(*columns, strict=True))


def texts():
    """Name: (how it is read, text)."""
    times, volts, angles = np.arange(200) * INTERVAL, tone(200), np.arange(-40, 41, 4)
    lobe, samples = np.sinc(angles / 20) ** 2 + 0.01, rows("%.6e,%.4f\n", times, volts)
    return {
        "pattern.csv": (
            pattern_in,
            "Angle (deg),Beat (mV),sigma,averages\n" + rows("%d,%.4f,0.01,2\n", angles, lobe),
        ),
        "commas.csv": (
            pattern_in,
            "Title\nAzimuth;Level\ndeg;dB\n" + rows("%d;%.4f\n", angles, -lobe).replace(".", ","),
        ),
        "grid.csv": (grid_in, "NaN,1e9,1.5e9\n" + rows("%d,%.3f,%.3f\n", angles, -lobe, -2 * lobe)),
        "keysight.csv": (beat_in, "x-axis,1\nsecond,Volt\n" + samples),
        "rigol.csv": (
            beat_in,
            "X,CH1,Start,Increment,\nSequence,Volt,0,1e-6,\n" + rows("%d,%.3f,\n", range(200), volts),
        ),
        "tektronix.csv": (
            beat_in,
            "Model,MSO64\nSample Interval,1e-6\nVertical Units,V\n\nTIME,CH1\n" + samples,
        ),
        "ramp.csv": (
            spectra_in,
            "Time (s),CH1 (V),CH2 (V)\n" + rows("%.6e,%.4f,%.4f\n", times, times * 1e4, volts),
        ),
        **{
            re.sub(r"\W+", "-", f"analyser {name}") + ".csv": (beat_in, "\n".join([*lines, ""]))
            for name, lines in EXPORTS.items()
        },
        "zero-span.csv": (
            beat_in,
            "Center Frequency,100000\nSpan,0\nRBW,3000\nTime (s),Level (dBm)\n"
            + rows("%.6e,%.2f\n", times, volts - 30),
        ),
        **{
            f"{name}.toml": (
                bench_in,
                (resources.files("labctl.benchfile") / f"{name}.toml").read_text("utf-8"),
            )
            for name in ("lab", "typical", "template")
        },
    }


def beat_in(path):
    result = beat(path)
    return [result.frequency_hz, result.amplitude_v.value, result.amplitude_v.sigma, result.dc_v or 0]


def pattern_in(path, **options):
    pattern = read_pattern(path, **options)
    return [pattern.angle_deg, pattern.value]


def grid_in(path):
    return pattern_in(path, frequency=1.5e9, quantity="db")


def spectra_in(path):
    spectra, _ = read_spectra(path, Dialect(), scale=AxisScale(1e9, "s"))
    return np.concatenate([[*each.detuning, *each.light] for each in spectra])


def export_in(path):
    if (export := read_export(path, {})) is None:
        return pattern_in(path)
    load_bench("paper", export.bench)
    return np.concatenate([[*each.angle_deg, *each.value] for each in export.patterns])


def bench_in(path):
    load_bench(path)
    return []


def write_good_files(folder):
    """Name: (how it is read, the file to read). The name is that of the file to spoil."""
    good = {name: (beat_in, write(folder / name, tone(200))) for name, write in WRITERS.items()}
    good["rs-1.Wfm.bin"] = good["rs-1.bin"]
    good["ramp.trc"] = spectra_in, WRITERS["lecroy.trc"](folder / "ramp.trc", tone(200))
    for name, (read, text) in texts().items():
        (folder / name).write_text(text, "utf-8")
        good[name] = read, folder / name
    book = openpyxl.Workbook()
    for row in [("Angle (deg)", "Beat (V)"), *((angle, 1 / (9 + angle**2)) for angle in range(-9, 9))]:
        book.active.append(row)
    book.save(folder / "pattern.xlsx")
    good["pattern.xlsx"] = pattern_in, folder / "pattern.xlsx"
    with labctl.open_bench("paper", sim=True, seed=1) as bench:
        run = labctl.sweep(bench, -20, 20, 5, two_way=True, data=folder / "runs")
    return good | {name: (export_in, labctl.export(run, folder / name)) for name in ("run.csv", "run.nxs")}


def spoil(good, seed):
    chance, data = random.Random(seed), bytearray(good)
    is_text = b"\0" not in good[:300]
    # Headers are short, and sparse in a sea of samples or of zeros.
    marked = [found.start() for found in re.finditer(rb"[^\0](?=\0\0)|(?<=\0\0)[^\0]", good)] or [0]
    for _ in range(chance.choice([1, 1, 2, 4])):
        near = chance.choice([chance.randrange(400), chance.choice(marked), chance.randrange(len(good))])
        place = near % max(len(data), 1)
        how = chance.choice(["cut", "drop", "repeat", "flip", "flip", "field", "field", "field"])
        if how == "cut":
            del data[place:]
        elif how == "drop":
            del data[place : place + chance.choice([1, 4, 60])]
        elif how == "repeat":
            data[place:place] = data[place : place + chance.choice([1, 2, 8, 40])] * chance.choice(
                [1, 700, 20_000]
            )
        elif how == "flip" and data:
            data[place] ^= 1 << chance.randrange(8)
        elif is_text and (number := re.compile(rb"-?\d[\d.]*(e[-+]?\d+)?").search(data, place)):
            data[number.start() : number.end()] = chance.choice(NUMBERS)
        else:
            field, place = chance.choice(FIELDS), place - place % chance.choice([1, 2, 4])
            data[place : place + len(field)] = field
    return bytes(data)


@contextlib.contextmanager
def spoilt(path, seed):
    good = path.read_bytes()
    path.write_bytes(spoil(good, f"{path.name} {seed}"))
    try:
        yield
    finally:
        path.write_bytes(good)


def outcome(read, path):
    """Either "result", "refusal", or what went wrong."""
    try:
        with warnings.catch_warnings(action="error"):
            return "result" if np.isfinite(read(path)).all() else "a number that is not finite"
    except InputError as error:
        if "this computer's memory" in str(error) or len(str(error)) > LONGEST_MESSAGE + path.stat().st_size:
            return f"a message of {len(str(error))} characters: {str(error)[:200]}"
        return "refusal"
    except Exception as error:
        frames = [
            each for each in traceback.extract_tb(error.__traceback__) if "-packages" not in each.filename
        ]
        return f"{type(error).__name__} at {Path(frames[-1].filename).name}:{frames[-1].lineno}: {error}"[
            :250
        ]


def serve(pipe):
    """A process of its own, so that a crash or a hang ends one case only. Memory is watched on Linux."""
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))
    with contextlib.suppress(EOFError):
        while case := pipe.recv():
            found = outcome(*case)
            pipe.send((found, resource.getrusage(0).ru_maxrss / 1e3 if sys.platform == "linux" else 0))


class Worker:
    def __init__(self):
        self.process, self.megabytes, self.seconds = None, 0, 0

    def outcome(self, read, path):
        if not self.process:
            self.pipe, theirs = multiprocessing.Pipe()
            self.process = multiprocessing.get_context("spawn").Process(
                target=serve, args=(theirs,), daemon=True
            )
            self.process.start()
            theirs.close()
        start = time.monotonic()
        self.pipe.send((read, path))
        try:
            found, megabytes = self.pipe.recv() if self.pipe.poll(MOST_SECONDS) else ("a hang", 0)
        except (EOFError, ConnectionError):
            found, megabytes = "a crash", 0
        self.megabytes, self.seconds = (
            max(self.megabytes, megabytes),
            max(self.seconds, time.monotonic() - start),
        )
        if megabytes > MOST_MEGABYTES or found in ("a hang", "a crash"):
            self.process.kill()
            self.process = None
        return f"{megabytes:.0f} MB" if megabytes > MOST_MEGABYTES else found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=300, help="for each file")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--only", default="", help="a regular expression for the files' names")
    parser.add_argument("--keep", type=Path, help="a folder for the files that fail")
    options, worker, counts = parser.parse_args(), Worker(), Counter()
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        good = {name: how for name, how in write_good_files(folder).items() if re.search(options.only, name)}
        for name, (read, path) in good.items():
            if (found := worker.outcome(read, path)) != "result":
                print(f"{name}, unspoilt: {found}", flush=True)
                counts["failure"] += 1
            for seed in range(options.first, options.first + options.cases):
                with spoilt(folder / name, seed):
                    if (found := worker.outcome(read, path)) not in ("result", "refusal"):
                        print(f"{name}, seed {seed}: {found}", flush=True)
                        found = "failure"
                        if options.keep:
                            options.keep.mkdir(parents=True, exist_ok=True)
                            shutil.copy(folder / name, options.keep / f"{seed}-{name}")
                counts[found] += 1
    print(
        f"{len(good)} files, {counts.total():,} cases: {counts['result']:,} results, {counts['refusal']:,} "
        f"refusals, {counts['failure']} failures; up to {worker.seconds:.1f} s and {worker.megabytes:.0f} MB"
    )
    return 1 if counts["failure"] else 0


if __name__ == "__main__":
    sys.exit(main())

"""Time and peak memory of `beat` on a long scope export, beside numpy.loadtxt and one FFT."""

import argparse
import math
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from labctl.analysis.readers.beat_note import beat

INTERVAL, FREQUENCY, AMPLITUDE, NOISE = 1e-8, 100_123.4, 0.01, 0.02
CHUNK = 100_000


def write_export(path, samples):
    random = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("x-axis,1\nsecond,Volt\n")
        for start in range(0, samples, CHUNK):
            times = INTERVAL * np.arange(start, min(start + CHUNK, samples))
            volts = random.normal(0.7 + AMPLITUDE * np.cos(math.tau * FREQUENCY * times), NOISE)
            file.write("%.8E,%.5E\n" * times.size % tuple(np.c_[times, volts].ravel().tolist()))


def peer(path):
    volts = np.loadtxt(path, delimiter=",", skiprows=2)[:, 1]
    return np.abs(np.fft.rfft(volts)[1:]).max()


def seconds_of(function, path):
    start = time.process_time()
    return function(path), time.process_time() - start


def peak_bytes_of(function, path):
    """Of arrays and Python objects. The FFT's own work space is not seen."""
    tracemalloc.start()
    function(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10_000_000)
    most = parser.parse_args().samples
    per_sample, right = [], True
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "export.csv"
        for samples in (most // 10, most):
            write_export(path, samples)
            (result, ours), (_, theirs) = seconds_of(beat, path), seconds_of(peer, path)
            per_sample.append(peak_bytes_of(beat, path) / samples)
            right &= abs(result.amplitude_v.value - AMPLITUDE) < 4 * result.amplitude_v.sigma
            print(
                f"{samples:,} samples, {path.stat().st_size / 1e6:.0f} MB: {result.amplitude_v} V in "
                f"{ours:.1f} CPU s, {ours / theirs:.1f} times the peer; {per_sample[-1]:.0f} bytes a sample",
                flush=True,
            )
    return 0 if right and per_sample[1] < 1.2 * per_sample[0] else 1


if __name__ == "__main__":
    sys.exit(main())

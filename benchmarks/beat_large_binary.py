"""Time and peak memory of `beat` on a long binary record, beside reading it to volts and one FFT."""

import argparse
import re
import sys
import tempfile
from pathlib import Path

import numpy as np
from beat_large_export import peak_bytes_of, seconds_of
from waveform_files import AMPLITUDE, WRITERS, tone

from labctl.analysis.readers.beat_note import beat
from labctl.analysis.readers.waveforms.formats import read_channels

FORMATS = r"keysight\.|lecroy\.|ds1000e|rs-1|siglent-4|tektronix-3|tektronix\.|npy|picoscope|hdf5|sound-16"
MOST_RATIO, MOST_BYTES = 2, 50


def peer(path):
    """The reader is the one that `beat` uses."""
    [channel] = read_channels(path).values()
    return np.fft.rfft(channel.samples()).size


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10_000_000)
    parser.add_argument("--only", default=FORMATS, help="a regular expression for the files' names")
    options, is_met = parser.parse_args(), True
    volts = tone(options.samples)
    for name in filter(re.compile(options.only).search, WRITERS):
        with tempfile.TemporaryDirectory() as folder:
            beat(WRITERS[name](Path(folder) / name, volts[:1000]))  # for the imports
            path = WRITERS[name](Path(folder) / name, volts)
            ours, theirs = np.min([[seconds_of(each, path)[1] for each in (beat, peer)] for _ in range(2)], 0)
            per_sample = peak_bytes_of(beat, path) / volts.size
            is_met &= abs(beat(path).amplitude_v.value / AMPLITUDE - 1) < 1e-3
        is_met &= ours < MOST_RATIO * theirs and per_sample < MOST_BYTES
        print(
            f"{name}: {ours:.2f} CPU s, {ours / theirs:.2f} times the peer; {per_sample:.0f} bytes a sample"
        )
    return 0 if is_met else 1


if __name__ == "__main__":
    sys.exit(main())

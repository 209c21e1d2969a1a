"""How often an analyser's floor passes for a line, how weak a line is found, and how honest its error bar is.

python benchmarks/beat_analyser_traces.py [TRACES FOR EACH CASE]
"""

import itertools
import sys

import numpy as np
from scipy.ndimage import gaussian_filter1d

from labctl.analysis.demodulation.level_trace import Swept

POINTS = 601
HERTZ = np.arange(1.0, POINTS + 1)
DETECTORS = {  # from 16 looks at each point
    "sample": lambda looks: looks[0],
    "peak": lambda looks: looks.max(axis=0),
    "power average": lambda looks: looks.mean(axis=0),
    "log average": lambda looks: np.exp(np.log(looks).mean(axis=0)),
}


def trace(random, detector, *, width=1, slope=0, line=0.0):
    """Noise of 1 V a quadrature at mid-span through a filter `width` points wide, and a line of `line` V."""
    noise = gaussian_filter1d(random.normal(size=(2, 16, POINTS)), width / 3, mode="wrap")
    noise *= (HERTZ / 300) ** (slope / 2) / noise.std()
    signal = line * 2 ** (-2 * ((HERTZ - 300) / width) ** 2)
    return Swept(HERTZ, DETECTORS[detector]((noise[0] + signal) ** 2 + noise[1] ** 2))


def main(count=200):
    random, flat = np.random.default_rng(0), 0
    for detector in DETECTORS:
        alarms = dict.fromkeys((0, -1, -2), 0)
        for slope, width, _ in itertools.product(alarms, (1, 6), range(count // 2)):
            alarms[slope] += bool(trace(random, detector, width=width, slope=slope).find())
        flat += alarms[0]
        found = {
            db: sum(bool(trace(random, detector, width=3, line=10 ** (db / 20)).find()) for _ in range(50))
            for db in (12, 16, 20, 24)
        }
        tones = [trace(random, detector, width=3, line=100).find() for _ in range(count)]
        misses = np.array([(tone.amplitude - 100) / tone.sigma for tone in tones])
        print(f"{detector}: false lines in {count} by the floor's slope {alarms}")
        print(f"  found of 50 by SNR in dB {found}; rms error {np.sqrt(np.mean(misses**2)):.2f} sigma")
    return 1 if flat else 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))

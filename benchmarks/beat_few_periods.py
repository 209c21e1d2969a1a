"""Whether a record of few periods gives the fundamental, a refusal or a wrong tone.

python benchmarks/beat_few_periods.py [RECORDS FOR EACH SHAPE]
"""

import math
import sys
from collections import Counter

import numpy as np

from labctl.analysis.demodulation import find_tone

EDGES = (0.7, 1.3, 1.8, 2.5, 5.0)  # periods in the record
SHAPES = {  # of the phase in turns; in each, the fundamental is the strongest tone
    "sine": lambda turn: np.sin(math.tau * turn),
    "clipped sine": lambda turn: np.clip(np.sin(math.tau * turn), -0.6, 0.8),
    "square": lambda turn: 1.0 * (turn < 0.5),
    "pulse": lambda turn: 1.0 * (turn < 0.2),
    "triangle": lambda turn: np.abs(turn - 0.5),
    "sawtooth": lambda turn: turn,
    "rectified": lambda turn: np.maximum(np.sin(math.tau * turn), 0),
    "second": lambda turn: np.sin(math.tau * turn) + 0.5 * np.sin(2 * math.tau * turn + 1),
    "third": lambda turn: np.sin(math.tau * turn) + np.sin(3 * math.tau * turn + 2) / 3,
    "seventh": lambda turn: np.sin(math.tau * turn) + np.sin(7 * math.tau * turn) / 5,
}


def outcome(shape, random):
    """The periods in one random record, and what came of it."""
    periods = math.exp(random.uniform(math.log(EDGES[0]), math.log(EDGES[-1])))
    size = int(random.choice([200, 1000, 4000]))
    amplitude = abs(np.fft.rfft(shape(np.arange(4096) / 4096))[1]) / 2048
    clean = shape((periods * np.arange(size) / size + random.random()) % 1)
    tone = find_tone(clean + random.normal(0, amplitude * 10 ** random.uniform(-3, 0), size), 1 / size)
    if tone is None:
        return periods, "refused"
    off = abs(tone.frequency - periods) > max(0.1 * periods, 5 * tone.frequency_sigma)
    off |= abs(tone.amplitude - amplitude) > max(0.1 * amplitude, 5 * tone.sigma)
    if tone.frequency > 1.5 * periods:
        return periods, "harmonic"
    return periods, "off" if off else "right"


def main(count=300):
    random, counts = np.random.default_rng(0), Counter()
    for shape in SHAPES.values():
        for _ in range(count):
            periods, result = outcome(shape, random)
            counts[int(np.searchsorted(EDGES, periods)), result] += 1
    for row in range(1, len(EDGES)):
        cells = (f"{counts[row, result]} {result}" for result in ("right", "refused", "harmonic", "off"))
        print(f"{EDGES[row - 1]} to {EDGES[row]} periods: {', '.join(cells)}")
    return 1 if any(result == "harmonic" for _, result in counts) else 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))

"""How often noise alone passes for a tone, and what one demodulation costs beside least squares in time."""

import math
import sys
import time

import numpy as np

from labctl.analysis.demodulation import demodulate, find_tone

SIZE = 2000
NOISES = {"White": (0, 5000), "1/f": (-1, 500), "Random-walk": (-2, 500)}  # slope of the density, records


def noise(random, slope):
    """Part of a longer record, so that it does not wrap around."""
    spectrum = np.fft.rfft(random.normal(size=4 * SIZE))
    spectrum[1:] *= np.arange(1, spectrum.size) ** (slope / 2)
    return np.fft.irfft(spectrum)[:SIZE]


def in_time(samples, interval, frequency):
    phase = math.tau * frequency * interval * np.arange(samples.size)
    return np.linalg.lstsq(np.c_[np.cos(phase), np.sin(phase), np.ones(samples.size)], samples)


def seconds_of(function, records):
    start = time.process_time()
    for samples in records:
        function(samples, 1 / SIZE, 100.3)
    return (time.process_time() - start) / len(records)


def main():
    random, periods = np.random.default_rng(0), {}
    for name, (slope, count) in NOISES.items():
        tones = (find_tone(noise(random, slope), 1 / SIZE) for _ in range(count))
        periods[name] = sorted(round(tone.frequency, 1) for tone in tones if tone)
        print(f"{name} noise: {len(periods[name])} false tones in {count} records; periods {periods[name]}")
    records = [np.cos(math.tau * 100.3 * np.arange(SIZE) / SIZE) + noise(random, 0) for _ in range(500)]
    ours, theirs = seconds_of(demodulate, records), seconds_of(in_time, records)
    print(f"demodulate, {SIZE} samples: {ours * 1e3:.2f} CPU ms, {ours / theirs:.1f} times numpy's lstsq")
    return 1 if periods["White"] else 0


if __name__ == "__main__":
    sys.exit(main())

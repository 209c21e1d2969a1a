"""How near any estimator can come to the Cramer-Rao bound on the pitch, on the sweeps of fit_accuracy.py.

python benchmarks/fit_threshold.py [--cases 400] [--snr 20]

The mean of the posterior has the least mean square error there is. This one is helped further: it is told the
length and the noise, and looks only near the truth. No code of labctl is behind it.
"""

import argparse
import collections
import math

import numpy as np
from fit_cases import ANGLES, MEASURABLE, WAVELENGTH, cramer_rao, noise_at, seeded_sweep
from scipy import special


def posterior_mean(cell, readings, sigma, bounds):
    """Of the pitch, with flat priors, on a grid with axes (amplitude, pitch, angle)."""
    pitches = cell.pitch + bounds["pitch_m"] * np.linspace(-12, 12, 73)
    pitches = pitches[pitches > cell.length / cell.segments]
    angles = cell.angle + bounds["signal_angle_deg"] * np.linspace(-5, 5, 15)
    u = (np.sin(np.radians(angles))[:, None] - np.sin(np.radians(ANGLES))) / WAVELENGTH
    array = special.diric(math.tau * pitches[:, None, None] * u, cell.segments)
    amplitudes = 1 + sigma * np.linspace(-2.4, 2.4, 9)
    model = np.multiply.outer(amplitudes, np.abs(np.sinc(u * cell.length / cell.segments) * array)) / sigma
    product = model * readings / sigma
    likelihood = (product - model**2 / 2 + np.log(special.i0e(product))).sum(axis=-1)
    return np.average(pitches, weights=np.exp(likelihood - likelihood.max()).sum(axis=(0, 2)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=400)
    parser.add_argument("--snr", type=int, default=20)
    arguments = parser.parse_args()
    sigma, squares = noise_at(arguments.snr), collections.defaultdict(list)
    for seed in range(arguments.cases):
        cell, readings = seeded_sweep(arguments.snr, True, seed)
        bounds = cramer_rao(cell, sigma)
        if bounds["pitch_m"] < MEASURABLE * cell.pitch:
            miss = (posterior_mean(cell, readings, sigma, bounds) - cell.pitch) / bounds["pitch_m"]
            for group in ("all", "2 to 8" if cell.segments <= 8 else "16 and 32"):
                squares[group].append(miss**2)
    print("| Segments | Sweeps | RMS / bound |\n|---|---|---|")
    for group, values in sorted(squares.items()):
        print(f"| {group} | {len(values)} | {math.sqrt(np.mean(values)):.2f} |")


if __name__ == "__main__":
    main()

"""CPU time of a single-cell fit against one curve_fit call, and against the number of points.

python benchmarks/fit_speed.py
"""

import time

import numpy as np
from fit_cases import FREQUENCY, WAVELENGTH, measure, noise_at, random_cell
from scipy.optimize import curve_fit

from labctl.analysis.fitting import fit_pattern
from labctl.analysis.pattern import Pattern


def sinc(angle, amplitude, signal_angle, length):
    offset = np.sin(np.radians(signal_angle)) - np.sin(np.radians(angle))
    return amplitude * np.abs(np.sinc(offset * length / WAVELENGTH))


def times(points, seed):
    """Seconds for curve_fit from a start near the truth, a quick fit, a fit, and the ranking of rivals."""
    rng, angles = np.random.default_rng(seed), np.linspace(-60, 60, points)
    cell = random_cell(rng, segmented=False)
    pattern = Pattern(angles, measure(rng, cell.plane(angles), noise_at(30)))
    marks = [time.process_time()]
    for _ in range(5):
        curve_fit(sinc, angles, pattern.value, [0.9, cell.angle + 1, 1.1 * cell.length])
    marks.append(time.process_time())
    fit_pattern(pattern, frequency=FREQUENCY, quick=True)
    marks.append(time.process_time())
    result = fit_pattern(pattern, frequency=FREQUENCY)
    marks.append(time.process_time())
    result.to_dict()
    marks.append(time.process_time())
    return np.diff(marks) / [5, 1, 1, 1]


def main():
    times(121, 0)
    print(
        "| Points | curve_fit (ms) | Quick fit | Fit | Fit and ranking | Fit for each point (us) |\n"
        + "|---" * 6
        + "|"
    )
    for points, cases in ((121, 100), (1200, 20), (12_000, 10)):
        peer, quick, whole, ranking = np.mean([times(points, seed) for seed in range(cases)], axis=0)
        ratios = " | ".join(f"{spent / peer:.0f}x" for spent in (quick, whole, whole + ranking))
        print(f"| {points} | {1e3 * peer:.2f} | {ratios} | {1e6 * whole / points:.0f} |", flush=True)


if __name__ == "__main__":
    main()

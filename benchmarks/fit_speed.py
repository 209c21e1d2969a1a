"""CPU time of a single-cell fit against one curve_fit call, and its time and memory against the points.

python benchmarks/fit_speed.py
"""

import time
import tracemalloc

import numpy as np
from fit_cases import FREQUENCY, WAVELENGTH, Cell, measure, noise_at
from fit_rooms import Room, pattern_in
from scipy.optimize import curve_fit

from labctl.analysis.fitting import fit_pattern
from labctl.analysis.pattern import Pattern

ROOMS = [Room(), Room(-30, 0.03, 0.1), Room(-20)]
COLUMNS = ["Room", "Points", "curve_fit (ms)", "Fit", "Fit and ranking", "Each point (us)", "Each point (kB)"]


def sinc(angle, amplitude, signal_angle, length):
    offset = np.sin(np.radians(signal_angle)) - np.sin(np.radians(angle))
    return amplitude * np.abs(np.sinc(offset * length / WAVELENGTH))


def sweep_in(room, points, seed):
    rng, angles = np.random.default_rng(seed), np.linspace(-60, 60, points)
    cell, sigma = Cell(rng.uniform(-25, 25), rng.uniform(0.12, 0.22)), noise_at(45)
    readings = measure(rng, pattern_in(room, cell, rng, angles), sigma)
    return cell, Pattern(angles, readings, sigma=np.full(points, sigma))


def times(cell, pattern):
    """Seconds for curve_fit from a start near the truth, a fit, and the ranking of rivals."""
    marks = [time.process_time()]
    for _ in range(5):
        curve_fit(sinc, pattern.angle_deg, pattern.value, [0.9, cell.angle + 1, 1.1 * cell.length])
    marks.append(time.process_time())
    result = fit_pattern(pattern, frequency=FREQUENCY)
    marks.append(time.process_time())
    result.to_dict()
    marks.append(time.process_time())
    return np.diff(marks) / [5, 1, 1]


def peak_bytes(pattern):
    tracemalloc.start()
    fit_pattern(pattern, frequency=FREQUENCY)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main():
    times(*sweep_in(Room(), 121, 0))
    print("| " + " | ".join(COLUMNS) + " |\n" + "|---" * len(COLUMNS) + "|")
    for room in ROOMS:
        for points, cases in ((121, 40), (1200, 6), (12_000, 3)):
            sweeps = [sweep_in(room, points, seed) for seed in range(cases)]
            peer, whole, ranking = np.mean([times(*sweep) for sweep in sweeps], axis=0)
            ratios = " | ".join(f"{spent / peer:.0f}x" for spent in (whole, whole + ranking))
            each = f"{1e6 * whole / points:.0f} | {1e-3 * peak_bytes(sweeps[0][1]) / points:.0f}"
            print(f"| {room.name} | {points} | {1e3 * peer:.2f} | {ratios} | {each} |", flush=True)


if __name__ == "__main__":
    main()

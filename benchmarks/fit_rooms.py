"""Error bars and verdicts in rooms with stray paths, gain wander and angle jitter.

python benchmarks/fit_rooms.py [--cases 200] [--rows REGEX] [--workers 2]

The sweeps are made without labctl's code, by summing each path's wave along the cell.
"""

import argparse
import math
import re
import time
import zlib
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
from fit_cases import ANGLES, FREQUENCY, WAVELENGTH, Cell, measure, noise_at

import labctl

NAMES = ("signal_angle_deg", "length_m", "pitch_m")
ARC_RADIUS = 1.0  # m
WRONG_SIGMAS = 4
COLUMNS = ["Room", "Segments", "SNR (dB)", "Uncertainties", "Coverage (%)", "Sigma / RMS error"]
COLUMNS += [
    "Sigma / sigma_noise",
    "Beyond 4 sigma (%)",
    "Angle given (%)",
    "Consistent (%)",
    "Level (dB)",
    "ms",
]


@dataclass(frozen=True)
class Room:
    level_db: float = -math.inf  # of each horn's stray paths together
    wander: float = 0.0
    jitter_deg: float = 0.0

    @property
    def name(self):
        paths = "none" if math.isinf(self.level_db) else f"{self.level_db:.0f} dB"
        return paths + ", wander, jitter" * bool(self.wander)


ROOMS = [Room(), Room(-40), Room(-30), Room(-30, 0.03, 0.1), Room(-20)]


def stray_paths(rng, level_db, count):
    """Complex weights of random size and phase, and directions from anywhere along the axis."""
    weights = rng.standard_normal(count) + 1j * rng.standard_normal(count)
    return weights * 10 ** (level_db / 20) / np.linalg.norm(weights), rng.uniform(-1, 1, count)


def pattern_in(room, cell, rng, angles=ANGLES):
    """The amplitude without noise, with 3 to 30 paths for each horn."""
    steps = max(8, 160 // cell.segments)
    places, weights = np.polynomial.legendre.leggauss(steps)
    z = (cell.centres()[:, None] + places * cell.length / cell.segments / 2).ravel()
    weights, k = np.tile(weights, cell.segments) / (2 * cell.segments), math.tau / WAVELENGTH
    horn = np.radians(angles + room.jitter_deg * rng.standard_normal(angles.size))
    count = round(math.exp(rng.uniform(math.log(3), math.log(30))))

    strengths, sines = stray_paths(rng, room.level_db, count)
    signal = np.exp(-1j * k * z * math.sin(math.radians(cell.angle)))
    signal = signal + strengths @ np.exp(-1j * k * np.outer(sines, z))
    strengths, sines = stray_paths(rng, room.level_db, count)
    # The way from the moving horn to each distant scatterer changes with the horn's place on its arc.
    turning = np.exp(1j * k * ARC_RADIUS * np.cos(horn[:, None] - rng.uniform(0, math.tau, count)))
    lo = np.exp(-1j * k * np.outer(np.sin(horn), z)) + (strengths * turning) @ np.exp(
        -1j * k * np.outer(sines, z)
    )

    cycles, phases = rng.uniform(0.3, 3, 3), rng.uniform(0, math.tau, 3)
    wander = np.sin(math.tau * np.outer(np.linspace(0, 1, angles.size), cycles) + phases).sum(axis=1)
    gain = 1 + room.wander * wander / math.sqrt(1.5)
    return cell.amplitude * gain * np.abs(np.exp(-1j * np.angle(lo)) @ (weights * signal))


def sweep_in(room, segments, snr_db, given, seed):
    """12 to 22 cm of vapor with the paper's gap, and a signal within 25 deg."""
    rng = np.random.default_rng([zlib.crc32(room.name.encode()), segments, snr_db, given, seed])
    length = rng.uniform(0.12, 0.22)
    pitch = max(WAVELENGTH / 2, length / segments + WAVELENGTH / 4)
    cell, sigma = Cell(rng.uniform(-25, 25), length, segments, pitch), noise_at(snr_db)
    readings = measure(rng, pattern_in(room, cell, rng), sigma)
    return cell, labctl.Pattern(ANGLES, readings, sigma=np.full(ANGLES.size, sigma) if given else None)


def trial(room, segments, snr_db, given, seed):
    """For each of NAMES: the error, sigma, sigma from noise alone, and whether the interval holds."""
    cell, pattern = sweep_in(room, segments, snr_db, given, seed)
    began = time.process_time()
    result = labctl.fit(pattern, frequency=FREQUENCY, segments=segments)
    seconds, found = time.process_time() - began, np.full((len(NAMES), 4), math.nan)
    for row, (name, truth) in enumerate(cell.truth.items()):
        if (estimate := result.parameters[name]).value is not None:
            found[row, :3] = estimate.value - truth, estimate.sigma, estimate.sigma_noise
        if name in result.intervals:
            found[row, 3] = result.intervals[name][0] <= truth <= result.intervals[name][1]
    level = math.nan if result.stray_paths is None or result.stray_paths.is_limit else result.stray_paths.db
    return found, result.verdict == "consistent", level, seconds


def summary(trials):
    """Per cent and ratios, with one entry for each of NAMES where that makes sense."""
    found, consistent, levels, seconds = map(np.array, zip(*trials, strict=True))
    error, sigma, noise, holds = (np.ma.masked_invalid(found[:, :, column]) for column in range(4))
    return {
        "coverage": 100 * holds.mean(axis=0),
        "width": np.ma.median(sigma, axis=0) / np.sqrt((error**2).mean(axis=0)),
        "over_noise": np.ma.median(sigma / noise, axis=0),
        "wrong": 100 * (abs(error) > WRONG_SIGMAS * sigma).filled(False).any(axis=1).mean(),
        "given": 100 * np.mean(~np.ma.getmaskarray(error)[:, 0]),
        "consistent": 100 * consistent.mean(),
        "level": np.median(levels[np.isfinite(levels)]) if np.isfinite(levels).mean() > 0.5 else math.nan,
        "seconds": seconds.mean(),
    }


def _row(arguments):
    *row, cases = arguments
    return summary([trial(*row, seed) for seed in range(4000, 4000 + cases)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=200)
    parser.add_argument("--rows", default="", help="only rows whose first four cells match this")
    parser.add_argument("--workers", type=int, default=1)
    arguments = parser.parse_args()
    rows = {
        f"{room.name} | {segments} | {snr_db} | {'yes' if given else 'no'}": (room, segments, snr_db, given)
        for room in ROOMS
        for segments in (1, 8, 32)
        for snr_db in (25, 45)
        for given in (True, False)
    }
    rows = {name: row for name, row in rows.items() if re.search(arguments.rows, name)}
    print("| " + " | ".join(COLUMNS) + " |\n" + "|---" * len(COLUMNS) + "|")
    with ProcessPoolExecutor(arguments.workers) as pool:
        for name, row in zip(
            rows, pool.map(_row, [(*row, arguments.cases) for row in rows.values()]), strict=True
        ):
            lists = [
                ", ".join(format(value, form) for value in row[key].compressed())
                for key, form in (("coverage", ".0f"), ("width", ".2f"), ("over_noise", ".2f"))
            ]
            level = "" if math.isnan(row["level"]) else f"{row['level']:.0f}"
            shares = f"{row['wrong']:.1f} | {row['given']:.0f} | {row['consistent']:.0f}"
            print(
                f"| {name} | {' | '.join(lists)} | {shares} | {level} | {1e3 * row['seconds']:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()

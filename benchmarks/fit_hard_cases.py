"""Verdicts and error bars on awkward sweeps, and on data that break the theory.

python benchmarks/fit_hard_cases.py [--cases 50] [NAME...]
"""

import argparse
import cmath
import collections
import math
import zlib
from dataclasses import replace

import numpy as np
from fit_cases import ANGLES, FREQUENCY, WAVELENGTH, Cell, measure, noise_at, random_cell

from labctl.analysis.fitting import fit_pattern
from labctl.analysis.pattern import Pattern

WRONG_SIGMAS = 4
FIRST_SEED = 1000  # the tests use lower ones
CASES = {}


def case(make):
    """`make` takes a generator, and returns the truth and a pattern."""
    CASES[make.__name__] = make
    return make


def sweep(rng, cell, angles=ANGLES, snr_db=30, amplitude=None):
    """Half of the sweeps come with their uncertainties."""
    sigma, amplitude = noise_at(snr_db), cell.plane(angles) if amplitude is None else amplitude
    given = np.full(angles.size, sigma) if rng.random() < 0.5 else None
    return Pattern(angles, measure(rng, amplitude, sigma), sigma=given)


def any_cell(rng):
    return random_cell(rng, segmented=rng.random() < 0.5)


def mid_cell(rng):
    return Cell(rng.uniform(-30, 30), rng.uniform(0.12, 0.3))


@case
def averaged(rng):
    cell, sigma = any_cell(rng), noise_at(30)
    readings = measure(rng, cell.plane(), sigma, captures=8)
    return cell, Pattern(ANGLES, readings, sigma=np.full(ANGLES.size, sigma), averages=8)


@case
def averaged_unsaid(rng):
    cell, pattern = averaged(rng)
    return cell, replace(pattern, sigma=None, averages=None)


@case
def decibels(rng):
    cell = any_cell(rng)
    return cell, Pattern(ANGLES, 20 * np.log10(sweep(rng, cell).value) - 40, "db", "dBm")


@case
def power_meter(rng):
    cell = any_cell(rng)
    return cell, Pattern(ANGLES, cell.plane() ** 2 + 0.03 + 0.005 * rng.standard_normal(ANGLES.size), "power")


@case
def decibel_noise(rng):
    cell = any_cell(rng)
    level = 10 * np.log10(cell.plane() ** 2 + rng.choice([0, 1e-3])) + 0.3 * rng.standard_normal(ANGLES.size)
    return cell, Pattern(ANGLES, level, "db", "dB")


@case
def outliers(rng):
    cell = any_cell(rng)
    pattern = sweep(rng, cell)
    pattern.value[rng.choice(ANGLES.size, 3, replace=False)] = rng.uniform(0.5, 3, 3)
    return cell, pattern


@case
def uneven(rng):
    cell = any_cell(rng)
    return cell, sweep(rng, cell, rng.uniform(-60, 60, 121))


@case
def clustered(rng):
    """As an adaptive sweep leaves them: a coarse grid, then repeats on the beam's flanks."""
    cell = mid_cell(rng)
    sines = math.sin(math.radians(cell.angle)) + np.array([-0.6, 0, 0.6]) * WAVELENGTH / cell.length
    flanks = np.repeat(np.degrees(np.arcsin(sines)), 12) + rng.choice([0, 0.05]) * rng.standard_normal(36)
    return cell, sweep(rng, cell, np.concatenate([ANGLES[::5], flanks]))


@case
def repeated(rng):
    cell = mid_cell(rng)
    return cell, sweep(rng, cell, np.tile(ANGLES[::3], 3))


@case
def few_angles_repeated(rng):
    cell = any_cell(rng)
    return cell, sweep(rng, cell, np.tile(np.linspace(-60, 60, rng.integers(2, 12)), 10), 40)


@case
def few_points(rng):
    cell = any_cell(rng)
    return cell, sweep(rng, cell, np.linspace(-60, 60, rng.integers(2, 22)), rng.uniform(25, 55))


@case
def cut_short(rng):
    cell = any_cell(rng)
    return cell, sweep(rng, cell, ANGLES[: rng.integers(5, 70)], rng.uniform(25, 55))


@case
def short_cell(rng):
    cell = Cell(rng.uniform(-50, 50), rng.uniform(0.005, 0.05))
    return cell, sweep(rng, cell, snr_db=rng.uniform(20, 50))


@case
def faint(rng):
    cell = any_cell(rng)
    return cell, sweep(rng, cell, snr_db=rng.uniform(8, 18))


@case
def grating_lobes(rng):
    cell = Cell(rng.uniform(-50, 50), 0.02, 4, rng.uniform(1, 2) * WAVELENGTH)
    return cell, sweep(rng, cell)


@case
def noise_only(rng):
    cell = any_cell(rng)
    return cell, sweep(rng, cell, amplitude=np.zeros(ANGLES.size))


@case
def flat(rng):
    return None, sweep(rng, None, amplitude=np.ones(ANGLES.size))


@case
def gaussian_beam(rng):
    offset = (ANGLES - rng.uniform(-30, 30)) / rng.uniform(5, 40)
    return None, sweep(rng, None, snr_db=35, amplitude=2 ** (-2 * offset**2))


@case
def near_field(rng):
    """The horn stands at 0.1 to 0.4 of the far-field distance."""
    cell = replace(any_cell(rng), angle=rng.uniform(-30, 30))
    cell = replace(cell, length=max(cell.length, 0.2), pitch=max(cell.pitch, 0.2 / cell.segments + 0.01))
    aperture = cell.length / cell.segments + (cell.segments - 1) * cell.pitch
    distance = rng.uniform(0.1, 0.4) * 2 * aperture**2 / WAVELENGTH
    distance = max(distance, 2 * aperture)
    pattern = sweep(rng, cell, snr_db=40, amplitude=cell.integral(lo_distance=distance))
    return cell, pattern, {"lo_distance_m": distance}


@case
def tapered(rng):
    cell = mid_cell(rng)
    return cell, sweep(rng, cell, snr_db=40, amplitude=cell.integral(tilt=rng.uniform(1, 3)))


@case
def reflection(rng):
    cell = mid_cell(rng)
    echo = (
        cmath.rect(rng.uniform(0.1, 0.3), rng.uniform(0, math.tau)),
        cell.angle - math.copysign(40, cell.angle),
    )
    return cell, sweep(rng, cell, snr_db=40, amplitude=cell.integral(echo=echo))


def trial(name, seed):
    """The result, and the true values of its parameters."""
    cell, pattern, *more = CASES[name](np.random.default_rng([zlib.crc32(name.encode()), seed]))
    result = fit_pattern(pattern, frequency=FREQUENCY, segments=cell.segments if cell else 1)
    return result, (cell.truth if cell else {}) | dict(*more)


def errors(result, truth):
    """In sigmas, for the values that the fit reports."""
    reported = {name: e for name, e in result.parameters.items() if name in truth and e.value is not None}
    return {name: abs(e.value - truth[name]) / e.sigma for name, e in reported.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=50)
    parser.add_argument("names", nargs="*", default=list(CASES))
    arguments = parser.parse_args()
    print("| Sweep | Consistent | Inconclusive | Inconsistent | Values given | Within 1.96 sigma "
          f"| Fits beyond {WRONG_SIGMAS} sigma | Commonest model |\n" + "|---" * 8 + "|")  # fmt: skip
    for name in arguments.names:
        trials = [trial(name, seed) for seed in range(FIRST_SEED, FIRST_SEED + arguments.cases)]
        verdicts = collections.Counter(result.verdict for result, _ in trials)
        [(model, count)] = collections.Counter(result.model for result, _ in trials).most_common(1)
        misses = [list(errors(*pair).values()) for pair in trials]
        pooled, wanted = np.concatenate(misses), sum(len(truth) for _, truth in trials)
        cells = [
            name.replace("_", " "),
            *(verdicts[verdict] for verdict in ("consistent", "inconclusive", "inconsistent")),
            f"{100 * pooled.size / wanted:.0f} %" if wanted else "",
            f"{100 * np.mean(pooled < 1.96):.0f} %" if pooled.size else "",
            sum(max(miss, default=0) > WRONG_SIGMAS for miss in misses) if wanted else "",
            f"{model} ({count})",
        ]
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()

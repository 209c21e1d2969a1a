"""`labctl atoms` on random benches with spectra from rydiqule: its errors, and its time against rydiqule's.

Each bench has three spectra with 0.2 % noise. Every other one is made without depletion. The fit is told
the cell's length and temperature, and nothing else.
"""

import argparse
import math
import sys
import tempfile
import time
import timeit
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rydiqule
from atoms_benches import random_vapor, write_table

import labctl

NOISE, MOST_ERROR_DB, LEAST_GOOD, MOST_SPECTRA = 0.002, 1.0, 28 / 30, 100


class Outcome(NamedTuple):
    field_db: float
    slope_db: float
    pulls: tuple[float, float]
    warnings: tuple[str, ...]
    seconds: float

    @property
    def good(self):
        return max(abs(self.field_db), abs(self.slope_db)) <= MOST_ERROR_DB


def one_bench(seed, folder, points=101, volts=False, even_noise=False):
    random = np.random.default_rng(seed)
    vapor = random_vapor(random, depletion=seed % 2 == 0)
    scan, low = np.linspace(-30, 30, points), random.uniform(0.45, 0.7)
    gain, unit = (random.uniform(0.5, 5), " (V)") if volts else (1, "")
    columns = {}
    for name, field in (("off", 0), ("low", low), ("high", low * 10**0.5)):
        clean = vapor.transmission(field, coupling_detuning=scan)
        noise = NOISE * (1 if even_noise else clean) * random.standard_normal(points)
        columns[f"transmission {name}{unit}"] = gain * (clean + noise)
    path = write_table(Path(folder) / f"{seed}.csv", "detuning (MHz)", scan + random.normal(0, 3), columns)
    known = {"cell.length": f"{vapor.length} m", "cell.temperature": f"{vapor.temperature} K"}
    start = time.process_time()
    fit = labctl.atoms(path, levels="off,-10dBm,0dBm", bench="paper", overrides=known).to_dict()
    seconds = time.process_time() - start
    # Either maximum may be the one to recommend, but the upper one must be unless the lower is the steeper.
    *lower, upper = vapor.maxima()
    rivals = [upper, *(each for each in lower if abs(each[1]) > abs(upper[1]))]
    found = fit["best_lo_field_v_per_m"], fit["slope_per_v_per_m"]
    truth = min(rivals, key=lambda each: abs(math.log(each[0] / found[0]["value"])))
    errors = [20 * math.log10(abs(each["value"] / true)) for each, true in zip(found, truth, strict=True)]
    pulls = tuple((each["value"] - true) / each["sigma"] for each, true in zip(found, truth, strict=True))
    return Outcome(*errors, pulls, tuple(fit["warnings"]), seconds)


def rydiqule_seconds(points):
    sensor = random_vapor(np.random.default_rng(0), False).sensor(5, 0.5, 0.0, np.linspace(-30, 30, points))
    return min(
        timeit.repeat(lambda: rydiqule.solve_doppler_analytic(sensor), timer=time.process_time, number=1)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--benches", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--points", type=int, default=101)
    parser.add_argument("--volts", action="store_true", help="with a detector of unknown gain")
    parser.add_argument("--even-noise", action="store_true", help="of the full light, not of each reading")
    given = parser.parse_args()
    outcomes, ratios = [], []
    with tempfile.TemporaryDirectory() as folder:
        one_bench(999, folder)  # so that no timed fit pays for imports
        for seed in range(given.first_seed, given.first_seed + given.benches):
            try:
                outcome = one_bench(seed, folder, given.points, given.volts, given.even_noise)
            except labctl.InputError as error:
                outcome = Outcome(math.inf, math.inf, (math.nan, math.nan), (str(error),), math.nan)
            outcomes.append(outcome)
            ratios.append(outcome.seconds / rydiqule_seconds(given.points))
            print(
                f"{seed:3} field {outcome.field_db:+.2f} dB, slope {outcome.slope_db:+.2f} dB "
                f"({outcome.pulls[0]:+.1f}, {outcome.pulls[1]:+.1f} sigma), {outcome.seconds:.2f} s = "
                f"{ratios[-1]:.0f} spectra  {' '.join(each[:60] for each in outcome.warnings)}",
                flush=True,
            )
    good, silent = sum(each.good for each in outcomes), sum(not (e.good or e.warnings) for e in outcomes)
    pulls = np.sqrt(np.nanmean(np.square([each.pulls for each in outcomes]), axis=0))
    print(f"Within {MOST_ERROR_DB:g} dB: {good} of {len(outcomes)}. Beyond it with no warning: {silent}.")
    print(f"Errors over their error bars, rms: field {pulls[0]:.2f}, slope {pulls[1]:.2f}.")
    print(f"CPU time in rydiqule's spectra: median {np.nanmedian(ratios):.0f}, most {np.nanmax(ratios):.0f}.")
    return (
        0 if good >= LEAST_GOOD * len(outcomes) and not silent and np.nanmedian(ratios) <= MOST_SPECTRA else 1
    )


if __name__ == "__main__":
    sys.exit(main())

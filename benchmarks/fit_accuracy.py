"""Accuracy and honesty of the fit on data that follow the model, beside curve_fit.

python benchmarks/fit_accuracy.py [--cases 400] [--snr 10 20 30 40]

labctl gets no start values. curve_fit starts at the truth, which flatters it. "grid" is the script that
a careful user would write: a coarse grid over angle and size, then curve_fit from its best few points.
"""

import argparse
import collections
import math
import warnings
from dataclasses import dataclass

import numpy as np
from fit_cases import (
    ANGLES,
    FREQUENCY,
    MEASURABLE,
    WAVELENGTH,
    cost_near_truth,
    cramer_rao,
    noise_at,
    rice_cost,
    seeded_sweep,
)
from scipy.optimize import curve_fit

from labctl.analysis.fitting import fit_pattern
from labctl.analysis.pattern import Pattern

NAMES = ("signal_angle_deg", "length_m", "pitch_m")
GRID_ANGLES, GRID_APERTURES = np.linspace(-60, 60, 241), np.geomspace(0.04, 1.2, 37)


@dataclass
class Outcome:
    optimal: bool
    estimates: dict  # value and sigma
    intervals: dict
    verdict: str = ""


def by_labctl(cell, readings, sigma, *, sigma_given):
    pattern = Pattern(ANGLES, readings, sigma=np.full(ANGLES.size, sigma) if sigma_given else None)
    result = fit_pattern(pattern, frequency=FREQUENCY, segments=cell.segments)
    # The reported values also allow for a room. A quick fit stops at the likelihood's optimum.
    optimum = fit_pattern(pattern, frequency=FREQUENCY, segments=cell.segments, quick=True)
    kept, curve = ~optimum.readings().outlier, optimum.predict(ANGLES)
    behind = rice_cost(readings[kept], curve[kept], sigma)
    behind -= cost_near_truth(cell, readings[kept], sigma, ANGLES[kept])
    estimates = {name: (e.value, e.sigma) for name, e in result.parameters.items() if e.value is not None}
    return Outcome(behind < 1, estimates, result.intervals, result.verdict)


def least_squares(cell, readings, start):
    try:
        vector, covariance = curve_fit(lambda a, *v: cell.at(v).plane(a), ANGLES, readings, start)
    except RuntimeError:
        return start, np.full(cell.vector.size, np.nan)
    return vector, np.sqrt(np.diag(covariance))


def by_grid(cell, readings):
    """Tries apertures 10 % apart and directions half a degree apart, with three fills for segments."""
    offsets = np.sin(np.radians(GRID_ANGLES))[:, None] - np.sin(np.radians(ANGLES))
    table = np.linspace(-2, 2, 4001)
    starts = []
    for aperture in GRID_APERTURES:
        for fill in (0.2, 0.5, 0.85) if cell.segments > 1 else (1.0,):
            length, pitch = fill * aperture, aperture / cell.segments
            cycles = table * pitch / WAVELENGTH
            array = np.sinc(cell.segments * (cycles - cycles.round())) / np.sinc(cycles - cycles.round())
            element = np.sinc(table * length / cell.segments / WAVELENGTH)
            shapes = np.interp(offsets, table, np.abs(element * (array if cell.segments > 1 else 1)))
            heights = shapes @ readings / (shapes**2).sum(axis=1)
            best = (heights * (shapes @ readings)).argmax()
            vector = [heights[best], GRID_ANGLES[best], length, pitch][: cell.vector.size]
            starts.append((heights[best] * shapes[best] @ readings, vector))
    fits = [least_squares(cell, readings, np.array(vector)) for _, vector in sorted(starts)[-3:]]
    return min(fits, key=lambda fit: np.sum((cell.at(fit[0]).plane() - readings) ** 2))


def by_peers(cell, readings, sigma):
    """A peer is at the optimum where its squares are within 2 sigma^2 of those found from the truth."""
    with warnings.catch_warnings(action="ignore"):
        fits = {"curve_fit": least_squares(cell, readings, cell.vector), "grid": by_grid(cell, readings)}
    squares = {peer: np.sum((cell.at(fit[0]).plane() - readings) ** 2) for peer, fit in fits.items()}
    for peer, (vector, errors) in fits.items():
        vector = np.array([*vector[:2], *np.abs(vector[2:])])
        estimates = dict(zip(cell.truth, zip(vector[1:], errors[1:], strict=True), strict=True))
        intervals = {n: (v - 1.96 * s, v + 1.96 * s) for n, (v, s) in estimates.items() if np.isfinite(s)}
        yield peer, Outcome(squares[peer] < squares["curve_fit"] + 2 * sigma**2, estimates, intervals)


def study(snr_db, segmented, cases, *, peers=True):
    """For each fitter, the samples of each figure of merit. Every other sweep has its uncertainties."""
    tallies, sigma = collections.defaultdict(lambda: collections.defaultdict(list)), noise_at(snr_db)
    for seed in range(cases):
        cell, readings = seeded_sweep(snr_db, segmented, seed)
        bounds = cramer_rao(cell, sigma)
        outcomes = {"labctl": by_labctl(cell, readings, sigma, sigma_given=seed % 2)}
        for fitter, outcome in (outcomes | dict(by_peers(cell, readings, sigma) if peers else {})).items():
            _count(tallies[fitter], outcome, cell.truth, bounds)
    return tallies


def _count(tally, outcome, truth, bounds):
    wrong = False
    for name, true in truth.items():
        if name in outcome.intervals:
            low, high = outcome.intervals[name]
            tally["covered", name].append(low <= true <= high)
        if name == NAMES[0] or bounds[name] < MEASURABLE * true:
            tally["given"].append(name in outcome.estimates)
            if name in outcome.estimates:
                tally["square", name].append(((outcome.estimates[name][0] - true) / bounds[name]) ** 2)
        if name in outcome.estimates:
            value, sigma = outcome.estimates[name]
            wrong |= abs(value - true) > 4 * sigma
    tally["optimal"].append(outcome.optimal)
    tally["verdict"].append(outcome.verdict)
    tally["wrong"].append(wrong and outcome.verdict != "inconclusive")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=400)
    parser.add_argument("--snr", type=int, nargs="+", default=[10, 20, 30, 40])
    arguments = parser.parse_args()
    columns = ["SNR (dB)", "Cell", "Fitter", "Optimum (%)", "Coverage (%)", "RMS / bound", "Given (%)"]
    columns += ["Wrong (%)", "Inconclusive (%)", "Inconsistent (%)"]
    print("| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")
    for snr_db in arguments.snr:
        for segmented in (False, True):
            for fitter, tally in study(snr_db, segmented, arguments.cases).items():
                names, verdicts = NAMES[: 2 + segmented], np.array(tally["verdict"])
                cells = [
                    snr_db,
                    "segments" if segmented else "single",
                    fitter,
                    f"{100 * np.mean(tally['optimal']):.1f}" if fitter != "curve_fit" else "",
                    ", ".join(f"{100 * np.mean(tally['covered', name]):.0f}" for name in names),
                    ", ".join(f"{math.sqrt(np.mean(tally['square', name])):.2f}" for name in names),
                    f"{100 * np.mean(tally['given']):.0f}",
                    f"{100 * np.mean(tally['wrong']):.1f}",
                    *(
                        f"{100 * np.mean(verdicts == verdict):.1f}" if fitter == "labctl" else ""
                        for verdict in ("inconclusive", "inconsistent")
                    ),
                ]
                print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()

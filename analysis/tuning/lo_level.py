"""Finds the LO level to work at. The SNR may have two peaks against it, with a null between them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from labctl.analysis.estimate import Estimate
from labctl.analysis.theory.arrays import Floats
from labctl.analysis.tuning import two_maxima
from labctl.analysis.tuning.beat_levels import amplitudes, beam_warnings, require_beat
from labctl.analysis.tuning.tune_readings import NoResult, Readings, of_stage, scans
from labctl.analysis.tuning.two_maxima import Expected, Maximum, Measured, Place

RIVAL_DB = 3.0  # a peak of the ladder this near the highest gets a closer look
MOST_RIVALS = 3
_DRAWS = 400
_FLAT_DB = 15.0  # over so wide a range of levels, an SNR that does not change has no peak


@dataclass(frozen=True, eq=False)
class Summit:
    """The highest point of a parabola through the SNR near one peak."""

    level: Estimate
    snr_db: float
    snr_sigma: float
    parabola: Floats  # in the level
    rows: Readings


@dataclass(frozen=True, eq=False)
class LoOptimum:
    """Levels are in dBm. The SNR is that of one window, at the signal level of the run."""

    level: Estimate
    snr_db: Estimate
    bound: str | None  # "highest" or "lowest", where the best level is an end of the range
    angle: float
    signal_level: float
    warnings: tuple[str, ...]
    summits: tuple[Summit, ...]
    averages: int
    readings: Readings
    maxima: tuple[Maximum, ...] = ()  # of the slope, by rising level; none without a model of the atoms
    recommended: Maximum | None = None
    advice: str = ""  # the model's

    def beat(self) -> tuple[Floats, Floats, Floats]:
        """Each level at which the beat showed, its amplitude there, and that one's sigma."""
        rows = np.concatenate([scans(self.readings, "ladder")[-1], of_stage(self.readings, "summit")])
        levels, group, counts = np.unique(rows["lo_level_dbm"], return_inverse=True, return_counts=True)
        means = np.bincount(group, amplitudes(rows, self.averages)) / counts
        return levels, means, np.sqrt(np.bincount(group, rows["sigma"] ** 2)) / counts

    def to_dict(self) -> dict[str, Any]:
        """Return the best LO level, its SNR, and the beat at each level, with units in the keys."""
        levels, means, sigmas = self.beat()
        return {
            "level_dbm": self.level.to_dict(),
            "snr_db": self.snr_db.to_dict(),
            "bound": self.bound,
            "maxima": [each.to_dict() | {"recommended": each is self.recommended} for each in self.maxima],
            "lo_angle_deg": self.angle,
            "signal_level_dbm": self.signal_level,
            "beat": {
                "lo_level_dbm": levels.tolist(),
                "amplitude_v": means.tolist(),
                "sigma_v": sigmas.tolist(),
            },
        }

    def rows(self) -> list[tuple[str, str]]:
        end = f", the {self.bound} allowed" if self.bound else ""
        return [
            ("Best LO level", f"{self.level} dBm{end}"),
            ("SNR there", f"{self.snr_db} dB in one window, with the horn at {self.angle:z.1f} deg"),
            *(
                (f"{each.name.capitalize()} maximum", f"{'recommended: ' * (each is self.recommended)}{each}")
                for each in self.maxima
            ),
        ]


def snr_db(rows: Readings, averages: int) -> Floats:
    """Return the SNR of one window in dB, with a floor at 0 dB, where the beat is lost in noise."""
    noise = np.maximum(rows["sigma"] * math.sqrt(averages), 1e-30)
    return np.asarray(20 * np.log10(np.maximum(amplitudes(rows, averages) / noise, 1)))


def rivals(readings: Readings, averages: int, apart: float) -> list[float]:
    """Return the LO levels of the coarse scan's peaks that could be the optimum, and of each lobe's."""
    rows = require_beat(readings, "ladder", averages)
    levels, snr = rows["lo_level_dbm"], snr_db(rows, averages)
    chosen: list[float] = []
    for index in np.argsort(-snr):
        highest = snr[index] >= snr[np.abs(levels - levels[index]) <= apart].max()
        if highest and snr[index] > snr.max() - RIVAL_DB:
            chosen.append(float(levels[index]))
    del chosen[MOST_RIVALS:]
    for lobe in two_maxima.lobes(rows, averages):
        if not np.isin(lobe["lo_level_dbm"], chosen).any():
            chosen.append(float(lobe["lo_level_dbm"][snr_db(lobe, averages).argmax()]))
    return chosen


def summits(readings: Readings, averages: int) -> list[Summit]:
    """Fit the SNR maximum of each fine scan, and return them with the best first."""
    found = [
        _summit(rows, averages)
        for rows in scans(readings, "summit")
        if len(np.unique(rows["lo_level_dbm"])) > 2 and len(rows) > 5
    ]
    return sorted(found, key=lambda summit: -summit.snr_db)


def _summit(rows: Readings, averages: int) -> Summit:
    levels = rows["lo_level_dbm"]
    middle, snr = levels.mean(), snr_db(rows, averages)
    design, grid = np.vander(levels - middle, 3), np.linspace(levels.min(), levels.max(), 201)
    fitted = np.linalg.lstsq(design, snr)[0]
    variance = max(((design @ fitted - snr) ** 2).sum() / (len(rows) - 3), 1e-6)
    # Drawing parabolas also gives an error where the top is an end, or where the curve is flat.
    draws = np.random.default_rng(0).multivariate_normal(
        fitted, variance * np.linalg.inv(design.T @ design), _DRAWS
    )
    basis = np.vander(grid - middle, 3)
    best, curves = int((basis @ fitted).argmax()), draws @ basis.T
    sigma = math.sqrt(((grid[curves.argmax(axis=1)] - grid[best]) ** 2).mean())
    parabola = np.polyfit(grid, basis @ fitted, 2)
    level = Estimate(round(float(grid[best]), 2), sigma or None)
    return Summit(level, float(basis[best] @ fitted), float(curves[:, best].std()), parabola, rows)


def _within(found: list[Summit], lobe: Readings) -> list[Summit]:
    low, high = lobe["lo_level_dbm"][[0, -1]]
    return [summit for summit in found if low - 0.01 <= (summit.level.value or 0.0) <= high + 0.01]


def _top_of(lobe: Readings, found: list[Summit], levels: Floats, averages: int) -> Measured:
    """From the lobe's best summit, or else its best step of the ladder."""
    snr = snr_db(lobe, averages)
    level, height, margin = float(lobe["lo_level_dbm"][snr.argmax()]), float(snr.max()), 0.01
    for summit in _within(found, lobe)[:1]:
        level, height = summit.level.value or 0.0, summit.snr_db
        # The beat is less noisy than the SNR, and tells better whether the slope still rises at an end.
        if lobe["lo_level_dbm"][amplitudes(lobe, averages).argmax()] in (levels.min(), levels.max()):
            margin += summit.level.sigma or 0.0
    place: Place = "inside"
    if not levels.min() + margin < level < levels.max() - margin:
        place = "below" if level - levels.min() < levels.max() - level else "above"
    return Measured(level, height, place)


def analyse_lo_level(readings: Readings, averages: int, expected: Expected | None = None) -> LoOptimum:
    """Without `expected`, nothing is known of the rates, and the best SNR wins."""
    ladder = require_beat(readings, "ladder", averages)
    found = summits(readings, averages)
    if not found:
        raise NoResult("Too few LO levels were measured near the best one. Run it again, over a wider range.")
    levels, snr = ladder["lo_level_dbm"], snr_db(ladder, averages)
    maxima, chosen, candidates, warnings = [], None, found, []
    if expected:
        lobes = two_maxima.lobes(ladder, averages)
        tops = [_top_of(lobe, found, levels, averages) for lobe in lobes]
        maxima = two_maxima.match(tops, expected, levels.min(), levels.max())
        chosen = two_maxima.recommend(maxima, expected)
        assert chosen.measured
        if own := _within(found, lobes[tops.index(chosen.measured)]):
            candidates, warnings = own, two_maxima.choice_warnings(maxima, chosen)
        else:  # an older run repeated only the peaks that rivalled the highest
            chosen = None
    best = candidates[0]
    level, bound = best.level, None
    at_best = Estimate(best.snr_db, best.snr_sigma)
    assert level.value is not None
    scatter = float(
        np.std(snr_db(best.rows, averages) - np.polyval(best.parabola, best.rows["lo_level_dbm"]))
    )
    plateau = levels[snr > best.snr_db - 2 * scatter - best.snr_sigma]
    if len(plateau) > 3 and np.ptp(plateau) > _FLAT_DB and len(plateau) > 0.7 * _between(levels, plateau):
        # The ladder begins at the bench file's level, which there is then no reason to leave.
        nearby = snr[np.abs(levels - levels[0]).argsort()[:3]].mean()
        kept = best.snr_db - nearby < 2 * math.hypot(scatter / math.sqrt(3), best.snr_sigma)
        level = Estimate(float(levels[0]) if kept else level.value, float(plateau.std()))
        at_best = Estimate(float(snr[np.isin(levels, plateau)].mean()), max(scatter, best.snr_sigma))
        warnings.append(
            f"The SNR is the same within its noise from {plateau.min():g} to {plateau.max():g} dBm, "
            "so any of these levels will do."
        )
    elif level.value >= levels.max() - 0.01:
        bound = "highest"
        warnings.append(
            "The best SNR is at the highest LO level allowed, and may rise beyond. "
            "Raise instruments.lo.max_power, or --highest-lo, if that is safe."
        )
    elif level.value <= levels.min() + 0.01:
        bound = "lowest"
        warnings.append(
            "The best SNR is at the lowest LO level allowed, and may rise beyond. The LO must stay ten "
            "times as strong as the signal, and within the detector's range: lower signal.power to go on."
        )
    warnings += beam_warnings(readings, float(np.median(ladder["lo_angle"])))
    for other in candidates[1:2]:
        if level is best.level and best.snr_db - other.snr_db < 2 * math.hypot(
            best.snr_sigma, other.snr_sigma
        ):
            warnings.append(f"An LO level of {other.level.value:g} dBm is as good, within the noise.")
    return LoOptimum(
        level,
        at_best,
        bound,
        float(np.median(ladder["lo_angle"])),
        float(ladder["signal_level_dbm"][0]),
        tuple(warnings),
        tuple(found),
        averages,
        readings,
        tuple(maxima),
        chosen,
        two_maxima.advice(expected, chosen) if expected else "",
    )


def _between(levels: Floats, some: Floats) -> int:
    return int(((some.min() <= levels) & (levels <= some.max())).sum())

"""Locates the EIT line and Autler-Townes doublets in piezo volts, and calibrates that axis in hertz."""

import math
from dataclasses import dataclass

import numpy as np

from labctl.analysis.tuning import peaks
from labctl.analysis.tuning.peaks import CLEAR_SIGMAS, Peak
from labctl.analysis.tuning.tune_readings import CLIPS, NoResult, Readings, dc_noise, light, of_stage, scans

# The peaks of a doublet are not quite a Rabi frequency apart: they overlap, and the lasers and the vapor's
# depth shift them. The master equation puts that within -0.07 to +0.15 times (line width / splitting)^2,
# over the cells of benchmarks/tune_splitting.py.
PULLING = 0.1
RESOLVED_DIP = 0.5  # of the lower peak
FAINTEST_PEAK = 0.1  # of the line's height
POINTS_IN_A_WIDTH = 5
_WINGS = 4  # line widths from the centre
UNRESOLVED = (
    "The LO did not split the line clearly at any level allowed. Check its horn, lo.frequency and --span; "
    "or raise instruments.lo.max_power if that is safe, move the horn closer, or weaken the lasers."
)


@dataclass(frozen=True)
class Line:
    """The EIT line with RF off. Levels are in volts of the detector."""

    peak: Peak
    baseline: float
    baseline_sigma: float
    noise: float

    @property
    def least_peak(self) -> float:
        return max(FAINTEST_PEAK * self.peak.height, CLEAR_SIGMAS / 2 * self.noise)


@dataclass(frozen=True, eq=False)
class Doublet:
    rows: Readings
    left: Peak
    right: Peak
    resolved: bool

    @property
    def level(self) -> float:
        return float(self.rows["lo_level_dbm"][0])

    @property
    def splitting(self) -> float:
        return self.right.position - self.left.position

    @property
    def middle(self) -> float:
        return (self.left.position + self.right.position) / 2

    @property
    def sigma(self) -> float:
        """Of the splitting. That of the middle is half of it."""
        return math.hypot(self.left.sigma, self.right.sigma)

    @property
    def time(self) -> float:
        return float(self.rows["clock"].mean())

    def rabi(self, line: Line) -> float:
        """The splitting that an LO on resonance would give. One beside it moves and widens the doublet."""
        return math.sqrt(max(self.splitting**2 - 4 * (self.middle - line.peak.position) ** 2, 0))

    def pulling(self, line: Line) -> float:
        """The relative systematic error of distances in this doublet."""
        return PULLING * (line.peak.width / self.splitting) ** 2


@dataclass(frozen=True)
class Axis:
    """Hertz of RF Rabi frequency for each volt of splitting."""

    hertz_per_volt: float
    scatter: float  # both relative
    pulling: float = 0.0
    drift: float = 0.0  # of the laser, in volts of the piezo for each second


def outline_line(readings: Readings) -> Line:
    """The line as the search and the latest scan show it."""
    noise, search = dc_noise(readings), np.sort(of_stage(readings, "search"), order="piezo_offset_v")
    search = search[np.unique(search["piezo_offset_v"], return_index=True)[1]]
    if readings["clipped"][np.isin(readings["stage"], ("search", "line"))].any():
        raise NoResult(CLIPS)
    x, levels = search["piezo_offset_v"], light(search)
    standing = peaks.prominences(levels)
    if standing.max(initial=0) < CLEAR_SIGMAS * noise:
        raise NoResult(
            f"No EIT line stands out within {np.abs(x).max(initial=0):g} V of the piezo's setting. Check "
            "that the beams overlap and that no other lock holds the laser; or widen --span, "
            "or raise instruments.digitizer.averages."
        )
    top = int(standing.argmax())
    baseline = float(levels[top] - standing[top])
    peak = peaks.outline(x, levels - baseline, top)
    distances = np.abs(x - peak.position) / peak.width
    # The nearest points clear of the line: farther out, a scanned probe climbs out of the Doppler profile.
    wings = levels[np.argsort(np.where(distances > _WINGS, distances, 1e9 - distances))[:4]]
    baseline, spread = float(np.median(wings)), float(np.ptp(wings))
    for rows in scans(readings, "line")[-1:]:
        heights = light(rows) - baseline
        if heights.max() > CLEAR_SIGMAS / 2 * noise:
            peak = peaks.measure(rows["piezo_offset_v"], heights, int(heights.argmax()), noise)
    return Line(peak, baseline, math.hypot(spread, baseline - levels.min()) / 2, noise)


def is_well_sampled(readings: Readings, line: Line) -> bool:
    x, peak = scans(readings, "line")[-1]["piezo_offset_v"], line.peak
    inside = x[0] < peak.position - 0.6 * peak.width and peak.position + 0.6 * peak.width < x[-1]
    return bool(inside and math.isfinite(peak.sigma) and peak.width > POINTS_IN_A_WIDTH * (x[1] - x[0]))


def find_line(readings: Readings) -> Line:
    line = outline_line(readings)
    if not (scans(readings, "line") and is_well_sampled(readings, line)):
        raise NoResult(
            "The EIT line could not be traced: it moved between scans, or the run ended early. "
            "Check how the laser drifts while its lock is open, and run it again."
        )
    return line


def doublet_in(rows: Readings, line: Line) -> Doublet | None:
    x, heights = rows["piezo_offset_v"], light(rows) - line.baseline
    tops = peaks.tops(heights, line.least_peak)
    if len(tops) < 2:
        return None
    first, second = sorted(sorted(tops, key=lambda top: heights[top])[-2:])
    valley = first + int(heights[first:second].argmin())
    left = peaks.measure(x[: valley + 1], heights[: valley + 1], first, line.noise)
    right = peaks.measure(x[valley:], heights[valley:], second - valley, line.noise)
    parted = heights[valley] < RESOLVED_DIP * min(left.height, right.height)
    return Doublet(rows, left, right, bool(parted and math.isfinite(left.sigma + right.sigma)))


def doublets(readings: Readings, stage: str, line: Line) -> list[Doublet]:
    """Return the resolved Autler-Townes doublets in the scans of one stage."""
    found = (doublet_in(rows, line) for rows in scans(readings, stage))
    return [doublet for doublet in found if doublet and doublet.resolved]


def find_axis(readings: Readings, line: Line) -> Axis:
    """Calibrate the piezo axis: detuning the LO shifts the doublet's centre by half the detuning.

    The detuning alternates in sign, which cancels linear drift.
    """
    moved = doublets(readings, "axis", line)[-3:]
    detunings = np.array([doublet.rows["lo_detuning_hz"][0] for doublet in moved])
    if not doublets(readings, "doublet", line):
        raise NoResult(UNRESOLVED)
    if len(moved) < 3 or not detunings[0] == -detunings[1] == detunings[2]:
        raise NoResult("The doublet was lost while the LO was detuned. Give the piezo's --tuning instead.")
    first, other, last = moved
    share = (other.time - first.time) / (last.time - first.time)
    shift = abs((1 - share) * first.middle + share * last.middle - other.middle)
    sigma = math.hypot((1 - share) * first.sigma, share * last.sigma, other.sigma) / 2
    # What is not steady in the drift does not cancel.
    sigma = math.hypot(sigma, (last.middle - first.middle) / 2)
    if shift < CLEAR_SIGMAS / 2 * sigma:
        raise NoResult("The laser wanders as much as the LO moves the doublet. Give the piezo's --tuning.")
    drift = abs(last.middle - first.middle) / (last.time - first.time)
    return Axis(float(abs(detunings[0])) / shift, sigma / shift, other.pulling(line), drift)

"""Chooses the angles of an adaptive sweep from the readings so far."""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from labctl.analysis.errors import InputError
from labctl.analysis.fitting import FitResult, fit_pattern
from labctl.analysis.fitting.next_angles import ANGLE, Arc, most_telling
from labctl.analysis.pattern import Pattern
from labctl.devices import abilities
from labctl.plans.core.bench_roles import Roles

SURVEY_STEP = 0.7  # of the way from a peak to its null, so that one point has 80 % of the peak
SURVEY_SHARE = 3  # one point in so many, at least, is spread evenly to test the model
FEWEST_IN_SURVEY = 15
MOST_IN_SURVEY_FOR_TARGET = 41  # where `points` is only a cap, unless the beam needs more
SMALLEST_BATCH = 8
MARGIN = 0.95  # aim below the target, since each further batch costs travel
USUAL_TRAVEL = 0.25  # points for a degree, with a rail that does not tell its speed


class Planner:
    def __init__(self, bench: Roles, start: float, stop: float, points: int, target: float | None) -> None:
        self._bench, self._points, self._target = bench, points, target
        self._arc = Arc(min(start, stop), max(start, stop))
        self._lobe = bench.receiver.wavelength / bench.receiver.cell.aperture
        self._needed = math.ceil(self._arc.length / (SURVEY_STEP * self._lobe)) + 1
        self._rows: list[tuple[float, float, float, bool]] = []  # angle, amplitude, sigma, flagged
        self._seconds: list[float] = []  # when each point was noted
        self._reached = False

    def recall(self, columns: Mapping[str, Sequence[Any]]) -> None:
        """Load the points that a resumed run already has."""
        if columns:
            sigmas = columns.get("sigma_v", [math.nan] * len(columns["point"]))
            self._rows += zip(
                columns["lo_angle_deg"], columns["amplitude_v"], sigmas, columns["flagged"], strict=True
            )

    def note(self, angle: float, values: Mapping[str, Any]) -> None:
        """`values` go by the names of a run's fields. A pause can leave some of them out."""
        amplitude, sigma = (math.nan if values.get(n) is None else values[n] for n in ("amplitude", "sigma"))
        lost = math.isnan(amplitude) or ("sigma" in values and math.isnan(sigma))
        self._rows.append((angle, amplitude, sigma, bool(lost or values.get("clipped"))))
        self._seconds.append(self._bench.clock.now())

    def survey(self) -> list[float]:
        """The first angles, even and rising. They depend on no reading, so a resumed run has the same."""
        share = math.ceil(self._points / SURVEY_SHARE)
        if self._target is not None:
            share = min(share, MOST_IN_SURVEY_FOR_TARGET)
        return self._arc.even(min(max(self._needed, share, FEWEST_IN_SURVEY), self._points))

    def next_batch(self, left: int) -> list[float]:
        """At most `left` angles, and none once the target is reached."""
        measured = [row[0] for row in self._rows]
        fit = self._fit(quick=True)
        # A quick fit seeks no departure from the theory, but the one that is reported does.
        if fit and (fit.goodness.failed or self._share_wanted(fit) >= 1):
            fit = self._fit(quick=False)
        if fit is None or not (_sigma(fit) or fit.alternatives):
            # One pass that halves the gaps, after which a beam may show.
            return self._arc.in_gaps(measured, min(max(len(measured) - 1, SMALLEST_BATCH), left))
        if self._share_wanted(fit) >= 1:
            self._reached = True
            return []
        count = max(len(measured) // 3, SMALLEST_BATCH)
        count = left if left < count + SMALLEST_BATCH else count
        # Only other angles can tell rival answers apart, or show why the model fails.
        spread = count // 2 if fit.alternatives or fit.goodness.failed else 0
        enough = MARGIN * self._share_wanted(fit)
        telling = most_telling(
            fit, self._arc, self._lobe, count - spread, travel=self._travel(), enough=enough
        )
        return telling + self._arc.in_gaps(measured, spread)

    def shortfalls(self) -> list[str]:
        """Warnings for the end of the run: too few points, or a target that was not reached."""
        notes = []
        if self._points <= self._needed:
            notes.append(
                f"All {self._points} points went into the search for the beam, which needs {self._needed} "
                "on this arc. Give more points, or a shorter arc."
            )
        if self._target is not None and not self._reached:
            fit = self._fit(quick=False)
            sigma = fit and _sigma(fit)
            if not sigma or sigma > self._target:
                known = f"known to {sigma:.2g} deg" if sigma else "not determined"
                notes.append(
                    f"The target of {self._target:g} deg was not reached in {self._points} points: the "
                    f"signal angle is {known}. Give more points, or a longer window."
                )
        return notes

    def _share_wanted(self, fit: FitResult) -> float:
        """The target over the present uncertainty; 0 without either."""
        sigma = _sigma(fit)
        return self._target / sigma if self._target and sigma else 0.0

    def _travel(self) -> float:
        rail = abilities.flying(self._bench.rail)
        if rail is None or len(self._seconds) < 2:
            return USUAL_TRAVEL
        return 1 / max(float(rail.speed.get()) * statistics.median(np.diff(self._seconds)), 1e-3)

    def _fit(self, *, quick: bool) -> FitResult | None:
        receiver, averaging = self._bench.receiver, abilities.averaging(self._bench.digitizer)
        angle, amplitude, sigma, flagged = map(np.array, zip(*self._rows, strict=True))
        pattern = Pattern(
            angle,
            amplitude,
            unit="V",
            sigma=sigma if np.isfinite(sigma).any() else None,
            averages=int(averaging.averages.get()) if averaging else 1,
            flagged=flagged,
        )
        try:
            return fit_pattern(
                pattern,
                frequency=receiver.frequency,
                segments=receiver.cell.segments,
                nominal=receiver,
                quick=quick,
            )
        except (InputError, np.linalg.LinAlgError):
            return None


def _sigma(fit: FitResult) -> float | None:
    """More points shrink only the part of the error that comes from noise."""
    return fit.parameters[ANGLE].sigma_noise

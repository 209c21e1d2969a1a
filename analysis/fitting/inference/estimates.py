"""Computes the reported values, errors and intervals, and withholds those that the data do not determine."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from labctl.analysis.estimate import Estimate, FittedEstimate
from labctl.analysis.fitting.inference.effects import EQUALLY_GOOD, REFLECTION
from labctl.analysis.fitting.inference.fitted_width import half_power_width
from labctl.analysis.fitting.inference.study import Study
from labctl.analysis.fitting.model.parameters import KINDS
from labctl.analysis.fitting.room.budget import variance_shares
from labctl.analysis.fitting.room.room_fit import RoomFit
from labctl.analysis.fitting.solver.goodness import FEWEST_FOR_STRUCTURE, Goodness
from labctl.analysis.fitting.solver.optimise import search_price
from labctl.analysis.fitting.solver.uncertainty import (
    SIGMAS_95,
    covariance,
    profile_intervals,
    variance_factor,
)
from labctl.analysis.theory.arrays import Floats

MAIN = ("angle", "length", "pitch")
UNKNOWN = FittedEstimate(None)
_LOOSEST_RATIO = 0.6  # of a size's lower limit to its value, and of its value to its upper limit
_SHAPING = ("lo_distance", "signal_distance", "taper_tilt", "taper_bow", "reflection_ratio")
_GAPLESS, _NEARLY_FULL = 0.99, 0.8  # of the pitch, filled with vapor
_SAME_PITCH = 0.2  # the share by which the bench's pitch may differ and still vouch for the fitted one
_LOOSEST_ANGLE = 30.0  # deg from limit to limit
_GAUSSIAN_WITHIN = 0.2
_MOST_PROFILED_ANGLES = 3
_LEAST_READINGS_IN_BEAM = 1.2
_LEAST_ANGLES_IN_SWEEP = 5
_LEAST_ANGLES_UNDERSAMPLED = 10  # with fewer, aliases beyond the search pass the chi-square test


@dataclass
class Estimates:
    budget: dict[str, dict[str, float]] = field(default_factory=dict)  # shares of each variance
    parameters: dict[str, FittedEstimate] = field(default_factory=dict)
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    alternatives: list[dict[str, float]] = field(default_factory=list)
    hpbw_deg: Estimate = field(default_factory=lambda: Estimate(None))
    resolved: bool = True  # the sampling is fine enough for a misfit to count against the theory
    doubts: list[str] = field(default_factory=list)  # each makes the verdict inconclusive
    remarks: list[str] = field(default_factory=list)


class Estimator:
    def __init__(self, study: Study, goodness: Goodness) -> None:
        self.study, self.goodness, self.best, self.layout = study, goodness, study.reported, study.layout
        self._factor = variance_factor(study.best) * (1.0 if study.room else goodness.dispersion)
        self._from_noise = covariance(study.best, self._factor)
        self.covariance, self._shares = self._from_noise, {"noise": np.ones(self.best.x.size)}
        if study.room:
            self.covariance, self._shares = (
                _with_room(self._from_noise, study.room),
                variance_shares(study.room),
            )
        self.result = Estimates()
        self._withheld: set[int] = set()
        layout = self.layout
        always = {"angle", "length", "amplitude"} | ({"pitch"} if layout.segments > 1 else set())
        self.shown = [
            index
            for index, kind in enumerate(layout.kinds)
            if kind != "noise"
            and (kind in always or self.best.free[index] or layout.lower[index] == layout.upper[index])
        ]

    def estimate(self, disputes: Mapping[str, str]) -> Estimates:
        """`disputes` holds a warning for each kind of parameter on which the sweeps disagree."""
        layout, result = self.layout, self.result
        self._check_beam()
        self._withhold(*disputes)
        result.doubts += disputes.values()
        limits = self._limits()
        self._check_other_optima(limits)
        self._check_ranges()
        self._check_gaps(limits)
        for index in self.shown:
            name, value = layout.names[index], layout.to_user(index, self.best.x[index])
            if layout.lower[index] == layout.upper[index]:
                result.parameters[name] = FittedEstimate(value, 0.0, 0.0)
            elif index in self._withheld or not self.best.free[index]:
                result.parameters[name] = UNKNOWN
            else:
                low, high = sorted(layout.to_user(index, end) for end in limits[index])
                vanishes = layout.kinds[index] == "length" and limits[index, 0] <= KINDS["length"].lower
                result.intervals[name] = 0.0 if vanishes else low, high
                result.parameters[name] = self._judged(index, value, low, high)
                if (
                    layout.kinds[index] in MAIN
                    and result.parameters[name].value is not None
                    and self.study.room
                ):
                    result.budget[name] = {term: float(share[index]) for term, share in self._shares.items()}
        size = layout.names[layout.index("length" if layout.segments == 1 else "pitch")]
        sized = self.study.no_cell or result.parameters[size].value is not None
        if sized and result.parameters[layout.names[0]].value is not None:
            width, aperture = half_power_width(self.best, self.covariance), result.parameters[size]
            if width.value and width.sigma and aperture.value and aperture.sigma:
                # The size's error follows its profile, which can be much wider than the curvature says.
                width = Estimate(width.value, max(width.sigma, width.value * aperture.sigma / aperture.value))
            result.hpbw_deg = width
        return result

    def _withhold(self, *kinds: str, sweep: int | None = None) -> None:
        layout = self.layout
        self._withheld |= {
            index
            for index in self.shown
            if layout.kinds[index] in kinds and (sweep is None or layout.sweeps[index] == sweep)
        }

    def _check_beam(self) -> None:
        study, doubts, readings = self.study, self.result.doubts, self.study.readings
        if not study.enough:
            doubts.append(f"Too few angles ({readings.distinct.sum()}) for a fit. Measure at more.")
            self._withhold(*self.layout.kinds)
            return
        if study.mistake:
            self._withhold(*self.layout.kinds)
            return
        seen = study.beam_seen & (np.bincount(readings.sweep[readings.distinct]) >= _LEAST_ANGLES_IN_SWEEP)
        if not seen.any():
            doubts.append(
                "No beam stands out: an isotropic point receiver fits as well. The cell is short "
                "against the wavelength, the beam is outside the sweep, or the signal is lost in noise."
            )
            self._withhold(*self.layout.kinds)
            return
        if self.goodness.failed and readings.distinct.sum() < FEWEST_FOR_STRUCTURE:
            doubts.append("With so few angles, the misfit may be a beam that falls between them. Use more.")
            self.result.resolved = False
            self._withhold(*self.layout.kinds)
            return
        sound = [self._check_sweep(sweep, bool(seen[sweep])) for sweep in range(readings.sweeps)]
        if study.hopeless or not any(sound):
            self._withhold(*self.layout.kinds)
        if study.chance_reflection:
            self.result.remarks.append("No reflection stands out from the noise, so none is given.")
            self._withhold(*REFLECTION.kinds)
        if study.no_cell:
            self._withhold("length", "pitch")
        elif study.misfit and self.layout.segments > 1:  # only the envelope tells it, as does any misfit
            self._withhold("length")

    def _check_sweep(self, sweep: int, seen: bool) -> bool:
        """Whether the sweep holds a beam that it resolves."""
        readings, best, layout, doubts = self.study.readings, self.best, self.layout, self.result.doubts
        joint = readings.sweeps > 1
        label = f"Sweep {sweep + 1}: " if joint else ""
        chosen = readings.distinct & (readings.sweep == sweep)
        sines = np.unique(np.sin(readings.angle[chosen] + best.coordinate("rail_zero")))
        beam = float(layout.values(best.x[None], np.array([sweep]))["angle"][0, 0])
        if not seen:
            doubts.append(f"{label}No beam stands out, so its angle is not determined.")
        elif (outside := max(sines[0] - beam, beam - sines[-1])) > 0:
            doubts.append(
                f"{label}The beam's peak seems to lie outside the sweep. Sweep further to that side."
            )
            if outside * best.aperture < 0.5:  # the half-power point is in view
                return True
        else:
            place = min(max(int(np.searchsorted(sines, beam)), 1), sines.size - 1)
            steps = np.diff(sines)
            step = min(
                steps[place - 1], max(steps[max(place - 2, 0) : place + 1].mean(), steps[place - 1] / 2)
            )
            if 0.886 / best.aperture >= _LEAST_READINGS_IN_BEAM * step:
                return True
            doubts.append(
                f"{label}The beam is undersampled: it is about one step wide or less. Use more points."
            )
            self.result.resolved = False
            tested = self.goodness.chi_square_p is not None and sines.size >= _LEAST_ANGLES_UNDERSAMPLED
            if tested and not (self.goodness.failed or self.study.found):
                return True
        self._withhold("angle", "amplitude", sweep=sweep)
        return False

    def _limits(self) -> Floats:
        """The 95 % interval of each coordinate."""
        optimum, layout = self.study.best, self.layout
        from_noise, total = np.diag(self._from_noise), np.diag(self.covariance)
        sides = np.tile(SIGMAS_95 * np.sqrt(from_noise), (2, 1)).T
        kinds = ["length", "pitch", "lo_distance", "signal_distance", "rail_zero"]
        kinds += ["angle"] if layout.mask("angle").sum() <= _MOST_PROFILED_ANGLES else []
        indices = np.array(sorted(set(np.flatnonzero(optimum.free & layout.mask(*kinds))) - self._withheld))
        if indices.size and not self.study.quick:
            profiled = profile_intervals(optimum, self._from_noise, self._factor, indices)
            sides[indices] = np.abs(profiled - optimum.x[indices, None])
        # The profile knows only noise. The room adds its variance to each side.
        sides *= np.sqrt(np.minimum(total / (from_noise + 1e-300), 1))[:, None]
        sides = np.sqrt(sides**2 + SIGMAS_95**2 * np.maximum(total - from_noise, 0)[:, None])
        limits = self.best.x[:, None] + sides * [-1, 1]
        if layout.segments > 1:  # segments are no longer than their pitch
            length, widest = layout.index("length"), (layout.segments * limits[layout.index("pitch"), 1]) ** 2
            limits[length, 1] = max(min(limits[length, 1], widest), self.best.x[length])
        return np.asarray(np.clip(limits, layout.lower[:, None], layout.upper[:, None]))

    @property
    def _gives_a_size(self) -> bool:
        kinds = ("length", "pitch") if self.layout.segments > 1 else ("length",)
        return any(self.layout.index(kind) not in self._withheld for kind in kinds)

    def _check_ranges(self) -> None:
        """Withhold the sizes where an effect that shapes the beam has run to its limit."""
        best, layout, study = self.best, self.layout, self.study
        if not self._gives_a_size:
            return
        for index in np.flatnonzero(best.free & layout.mask(*_SHAPING)).tolist():
            if abs(study.best.x[index]) >= KINDS[layout.kinds[index]].upper:
                self.result.doubts.append(
                    f"The {layout.label(index)} has run to the end of its range, so the model does not "
                    "describe the cell, and no size is given."
                )
                self._withhold("length", "pitch")
                return

    def _check_gaps(self, limits: Floats) -> None:
        """Withhold sizes that only the closed gap between segments sets, and not the readings."""
        best, layout, study = self.best, self.layout, self.study
        if layout.segments == 1 or layout.constrained & {"length", "pitch"} or not self._gives_a_size:
            return
        length, pitch = layout.index("length"), layout.index("pitch")
        fill = math.sqrt(study.best.coordinate("length")) / study.best.aperture
        least_fill = math.sqrt(max(limits[length, 0], 0)) / best.aperture
        cell = study.nominal and study.nominal.cell
        unexpected = not cell or abs(cell.pitch / layout.to_user(pitch, best.x[pitch]) - 1) > _SAME_PITCH
        if fill < _GAPLESS or least_fill <= _NEARLY_FULL:
            unseen = math.sqrt(limits[length, 1]) >= _GAPLESS * best.aperture
            if unseen and unexpected and pitch not in self._withheld:
                self.result.remarks.append(
                    "The readings do not show the gaps: one cell, "
                    f"{best.aperture * layout.wavelength:.3g} m long, fits as well. The pitch is that "
                    f"length over {layout.segments}, and holds only if the beam is that of all segments."
                )
        elif not cell or unexpected:
            self.result.doubts.append(
                "The gap between the segments has collapsed: the readings look like those of one cell, "
                f"{best.aperture * layout.wavelength:.3g} m long, so no pitch or length is given. "
                "Check --segments, and that the steps and the detector resolve the fringes."
            )
            self._withhold("length", "pitch")
        elif cell.length < _NEARLY_FULL * cell.pitch * layout.segments:
            self.result.remarks.append(
                "The length is not determined: the fit has closed the gaps that the bench's cell has."
            )
            self._withhold("length")

    def _other_optima(self) -> Iterator[tuple[Floats, float]]:
        """Of this model and of those that fit nearly as well, each with twice the log likelihood it lacks."""
        best = self.study.best
        main = best.free & self.layout.mask("angle", "length" if self.layout.segments == 1 else "pitch")
        widened = np.diag(self.covariance)[main] / np.diag(self._from_noise)[main]
        factor = self._factor * (widened.max(initial=1.0) if self.goodness.failed else 1.0)
        for x, cost in best.others:
            price = search_price(best.problem, x) - search_price(best.problem, best.x)
            yield x, max(2 * ((cost - best.cost) / factor + price), 0)
        for rival in self.study.runners_up:
            yield self.layout.clip(self.best.x + rival.shift), rival.behind

    def _check_other_optima(self, limits: Floats) -> None:
        """A nearby optimum widens an interval. A distant one is another answer."""
        best, layout = self.best, self.layout
        main = [int(i) for i in np.flatnonzero(best.free & layout.mask(*MAIN)) if i not in self._withheld]
        levels = np.flatnonzero(best.free & layout.mask("amplitude")).tolist()
        answers, ambiguous = [best.x], set()
        half = np.diff(limits, axis=1)[:, 0] / 2
        lowest, highest = limits[:, 0] - half / 2, limits[:, 1] + half / 2
        for x, behind in self._other_optima():
            if behind > EQUALLY_GOOD:
                continue
            beyond = [i for i in main if not lowest[i] <= x[i] <= highest[i]]
            distant = {
                i
                for i in beyond
                if abs(x[i] - best.x[i])
                > (0.5 / best.aperture if layout.kinds[i] == "angle" else 0.3 * best.x[i])
            }
            if distant:
                answers.append(x)
                ambiguous |= distant | {i for i in levels if abs(x[i] - best.x[i]) > 2 * half[i]}
            margin = half * math.sqrt(max(1 - behind / SIGMAS_95**2, 0))
            for i in main if behind < SIGMAS_95**2 else beyond:
                limits[i] = min(limits[i, 0], x[i] - margin[i]), max(limits[i, 1], x[i] + margin[i])
        if ambiguous:
            self._withheld |= ambiguous
            self.result.alternatives = [
                {layout.names[i]: layout.to_user(i, x[i]) for i in main} for x in answers
            ]
            cause = " (grating lobes)" if layout.segments > 1 and best.coordinate("pitch") > 0.5 else ""
            self.result.doubts.append(
                f"{len(answers)} answers fit about equally well{cause}, and all are listed. "
                "Bound or fix a parameter to choose one."
            )

    def _judged(self, index: int, value: float, low: float, high: float) -> FittedEstimate:
        layout, kind, x = self.layout, self.layout.kinds[index], self.best.x[index]
        name, unit = layout.label(index), layout.units[index]
        if kind in ("length", "pitch", "lo_distance", "signal_distance"):
            loose = not (_LOOSEST_RATIO * value < low and _LOOSEST_RATIO * high < value)
        else:
            loose = kind in ("angle", "rail_zero", "reflection_angle") and high - low > _LOOSEST_ANGLE
        if loose and kind in ("lo_distance", "signal_distance") and math.isfinite(high):
            loose = False
        if loose:
            lowest, highest = sorted(
                layout.to_user(index, end) for end in (layout.lower[index], layout.upper[index])
            )
            span = f"between {low:.3g} and {high:.3g}"
            if kind not in ("angle", "rail_zero", "reflection_angle"):
                span = (
                    f"above {low:.3g}" if high >= highest else f"below {high:.3g}" if low <= lowest else span
                )
            # Short segments hide their length, yet the array's pattern still tests the theory.
            harmless = kind not in MAIN or (kind == "length" and layout.segments > 1)
            messages = self.result.remarks if harmless else self.result.doubts
            messages.append(f"The {name} is not determined: the data only put it {span} {unit} (95 %).")
            return UNKNOWN
        if kind in MAIN and not layout.lower[index] < x < layout.upper[index]:
            self.result.doubts.append(f"The {name} lies on its bound, {value:.4g} {unit}. Widen the bound.")
        step = math.sqrt(self.covariance[index, index])
        sigma = abs(layout.to_user(index, x + step) - layout.to_user(index, x - step)) / 2
        sides = np.array([value - low, high - value]) / SIGMAS_95
        gaussian = math.isfinite(sigma) and (np.abs(sides - sigma) <= _GAUSSIAN_WITHIN * sigma).all()
        sigma = max(sigma, float(sides.mean())) if gaussian else float(sides.max())
        return FittedEstimate(value, sigma, sigma * math.sqrt(self._shares["noise"][index]))


def _with_room(from_noise: Floats, room: RoomFit) -> Floats:
    """The likelihood's covariance, changed as much as the room changes that of least squares."""
    noise, plain, whole = np.diag(from_noise), np.diag(room.plain_covariance), np.diag(room.covariance)
    variance = np.where(whole >= plain, noise + whole - plain, noise * whole / (plain + 1e-300))
    scale = np.sqrt(np.divide(variance, whole, out=np.zeros(whole.size), where=whole > 0))
    return np.asarray(room.covariance * np.outer(scale, scale) + np.diag(noise * (whole == 0)))

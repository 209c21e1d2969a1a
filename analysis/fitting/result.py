"""The result of a fit: estimates, verdict and fitted model, with text, HTML and JSON output."""

import functools
import html
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.errors import InputError
from labctl.analysis.estimate import Estimate, FittedEstimate
from labctl.analysis.fitting import wording
from labctl.analysis.fitting.inference.measured_beam import Beam
from labctl.analysis.fitting.inference.study import Rival, Study
from labctl.analysis.fitting.inference.verdict import Verdict
from labctl.analysis.fitting.model.problem import NO_COLUMNS
from labctl.analysis.fitting.model.readings import Indices, Mask
from labctl.analysis.fitting.room.budget import scatter_from_room
from labctl.analysis.fitting.room.room_fit import Level
from labctl.analysis.fitting.room.surroundings import DEFAULT_TOLERANCE_DB
from labctl.analysis.fitting.solver.goodness import Goodness
from labctl.analysis.pattern import Pattern
from labctl.analysis.theory.arrays import Floats, checked


class FittedReadings(NamedTuple):
    """One sweep's readings in order of angle, as amplitudes in the result's `unit`."""

    row: Indices  # in the sweep's Pattern, from 0
    angle_deg: Floats
    amplitude: Floats
    sigma: Floats
    residual: Floats  # standard normal where the model holds
    outlier: Mask
    floor: Floats  # what noise alone reads, as a root mean square
    gain: Floats  # the fitted drift, by which the reading exceeds `predict`


@dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """The result of `labctl.fit`. It prints as a table.

    Attributes
    ----------
    parameters : dict of str to Estimate
        Each parameter's `value` and `sigma`. The name carries the unit, as in "signal_angle_deg" and
        "length_m". The value is None where the data do not determine it. `sigma` includes stray paths,
        gain wander and angle jitter; `sigma_noise` is the part from noise alone.
    intervals : dict of str to (float, float)
        The 95 % intervals, by the same names. Quote these where they are asymmetric.
    alternatives : tuple of dict
        Every solution, where several fit equally well, as with grating lobes.
    hpbw_deg : Estimate
        The fitted half-power beamwidth, in degrees.
    verdict : {"consistent", "inconsistent", "inconclusive"}
        Whether the data agree with the theory.
    departure, stray_paths : (db, is_limit) or None
        The mean square by which the pattern misses the theory beyond noise, over its own; and the power of
        the stray paths over the direct path's. Both are in dB, and upper limits where `is_limit` is true.
    budget : dict of str to dict
        For each angle and size, the share of its variance that each term causes.
    warnings : tuple of str
        The reasons for the verdict, and anything else to check.
    model : str
        The name of the model whose values are reported.
    frequency : float
        The RF frequency that the fit assumed, in Hz.
    patterns : tuple of Pattern
        The fitted sweeps.

    Examples
    --------
    >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
    ...     result = labctl.fit(labctl.sweep(bench, -40, 40, 21))
    >>> round(result.parameters["length_m"].value, 2), result.verdict
    (0.16, 'consistent')
    """

    parameters: dict[str, FittedEstimate]
    intervals: dict[str, tuple[float, float]]  # 95 %
    alternatives: tuple[dict[str, float], ...]  # all answers, where several fit equally well
    hpbw_deg: Estimate
    measured: Beam  # of the first sweep
    verdict: Verdict
    departure: Level | None
    stray_paths: Level | None
    budget: dict[str, dict[str, float]]
    warnings: tuple[str, ...]
    model: str
    goodness: Goodness
    nominal: dict[str, float]
    frequency: float
    segments: int
    patterns: tuple[Pattern, ...]
    _study: Study = field(kw_only=True)
    _covariance: Floats = field(kw_only=True)

    @property
    def source(self) -> str:
        return ", ".join(dict.fromkeys(pattern.source for pattern in self.patterns if pattern.source))

    @property
    def simulated(self) -> bool:
        return any(pattern.simulated for pattern in self.patterns)

    @property
    def assumptions(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(line for pattern in self.patterns for line in pattern.assumptions))

    @property
    def unit(self) -> str:
        """The unit of amplitudes: "V", "sqrt(W)", or empty when unknown."""
        return self._study.readings.unit

    @property
    def statement(self) -> str:
        """One sentence for a paper: the verdict, its size and the main values. Empty if there is no size."""
        if not (self.departure and self.stray_paths):
            return ""
        study, values = self._study, []
        layout, surroundings = study.layout, study.surroundings
        further_terms = {"the glass": surroundings.glass is not None}
        for name in self._quotable_names():
            index, estimate = layout.names.index(name), self.parameters[name]
            if layout.kinds[index] == "angle":
                further_terms["the rail's zero"] = bool(study.best.free[layout.index("rail_zero")])
            factor, unit = _shown_in(layout.units[index], layout.kinds[index], estimate)
            label = layout.label(index)
            values.append(
                f"{'an' if label.startswith('LO') else 'a'} {label} of {_text(estimate.scaled(factor), unit)}"
            )
        asked, found = (
            [wording.MODEL_PHRASES[effect.name] for effect in effects if effect.aperture]
            for effects in (study.asked, study.found)
        )
        return wording.statement(
            self.verdict,
            values,
            self.departure,
            self.stray_paths,
            asked=asked,
            found=["a Gaussian beam"] if study.no_cell else [] if study.misfit else found,
            tolerance_db=surroundings.tolerance_db,
            further_terms=further_terms,
            simulated=self.simulated,
        )

    @functools.cached_property
    def rivals(self) -> tuple[Rival, ...]:
        """Every model, the best first. They are fitted when first asked for."""
        with np.errstate(all="ignore"):
            return self._study.ranking()

    @property
    def free(self) -> tuple[str, ...]:
        """The fitted parameters, in the order of `covariance` and `derivatives`."""
        return tuple(self._study.layout.names[index] for index in self._columns)

    @property
    def covariance(self) -> Floats:
        """The covariance matrix of the parameters in `free`, in the units that their names carry.

        It comes from the likelihood's curvature, and means little for a parameter that is not determined.
        """
        return np.asarray(
            self._covariance[np.ix_(self._columns, self._columns)] * np.outer(self._units, self._units)
        )

    def predict(self, angle_deg: ArrayLike, sweep: int = 0) -> Floats:
        """Evaluate the fitted pattern, without noise and at the midpoint of any gain drift.

        Parameters
        ----------
        angle_deg : array_like
            Angles of the swept horn, in degrees.
        sweep : int, default 0
            Which sweep of a joint fit, counted from 0.

        Returns
        -------
        ndarray
            Amplitudes in `unit`, with the shape of `angle_deg`.

        Examples
        --------
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     result = labctl.fit(labctl.sweep(bench, -40, 40, 21))
        >>> peak, flank = result.predict([0, result.hpbw_deg.value / 2])
        >>> print(f"{(flank / peak) ** 2:.1f}")
        0.5
        """
        power, _ = self._power(angle_deg, sweep, NO_COLUMNS)
        return np.asarray(np.sqrt(power) * self._study.readings.scale).reshape(np.shape(angle_deg))

    def derivatives(self, angle_deg: ArrayLike, sweep: int = 0) -> Floats:
        """Differentiate `predict` with respect to the parameters in `free`.

        Parameters
        ----------
        angle_deg : array_like
            Angles of the swept horn, in degrees.
        sweep : int, default 0
            Which sweep of a joint fit, counted from 0.

        Returns
        -------
        ndarray
            Axes (angle, parameter), in `unit` per unit of the parameter.

        Examples
        --------
        The standard error of the fitted amplitude at 5 degrees:

        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     result = labctl.fit(labctl.sweep(bench, -40, 40, 21))
        >>> (slopes,) = result.derivatives([5.0])
        >>> sigma = (slopes @ result.covariance @ slopes) ** 0.5
        >>> print(0 < sigma < 0.01 * result.predict(5.0))
        True
        """
        power, slopes = self._power(angle_deg, sweep, self._columns)
        return np.asarray(
            (slopes / (2 * np.sqrt(power) + 1e-300)).T * self._study.readings.scale / self._units
        )

    def readings(self, sweep: int = 0) -> FittedReadings:
        """Return one sweep's readings with their errors and residuals, sorted by angle."""
        best, readings = self._study.reported, self._study.readings
        chosen, law = readings.sweep == self._checked(sweep), best.problem.law
        power, _, log_noise, _ = best.problem.predict(best.x[None])
        if readings.sigma is not None:
            log_noise = (
                np.log(readings.sigma)[None] if best.free[self._study.layout.index("noise")] else log_noise
            )
        return FittedReadings(
            readings.row[chosen],
            np.degrees(readings.angle[chosen]),
            readings.amplitude[chosen] * readings.scale,
            np.broadcast_to(law.amplitude_sigma(power, log_noise), power.shape)[0, chosen] * readings.scale,
            best.residuals()[chosen],
            ~best.problem.used[chosen],
            np.sqrt(np.broadcast_to(law.floor(log_noise), power.shape)[0, chosen]) * readings.scale,
            np.exp(best.problem.layout.values(best.x[None], readings.sweep)["gain_drift"] * readings.elapsed)[
                0, chosen
            ],
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the fields of `labctl fit --json`.

        Returns
        -------
        dict
            Plain values for JSON, with the unit in each key. What is unknown or infinite is None.

        Examples
        --------
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     result = labctl.fit(labctl.sweep(bench, -40, 40, 21))
        >>> sorted(result.to_dict()["parameters"]["length_m"])
        ['sigma', 'sigma_noise', 'value']
        """
        readings, used = self._study.readings, self._study.best.problem.used
        outliers = zip(
            readings.sweep[~used], readings.row[~used], np.degrees(readings.angle[~used]), strict=True
        )
        result: dict[str, Any] = _finite(
            {
                "source": self.source,
                "simulated": self.simulated,
                "frequency_hz": self.frequency,
                "segments": self.segments,
                "parameters": {name: estimate.to_dict() for name, estimate in self.parameters.items()},
                "intervals_95": self.intervals,
                "alternatives": self.alternatives,
                "nominal": self.nominal,
                "hpbw_deg": self.hpbw_deg.to_dict(),
                **{f"measured_{name}": value for name, value in asdict(self.measured).items()},
                "verdict": self.verdict,
                "tolerance_db": self._study.surroundings.tolerance_db,
                "departure_db": self.departure and self.departure.db,
                "departure_is_limit": self.departure and self.departure.is_limit,
                "stray_paths_db": self.stray_paths and self.stray_paths.db,
                "stray_paths_is_limit": self.stray_paths and self.stray_paths.is_limit,
                "error_budget": self.budget,
                "includes_glass": self._study.surroundings.glass is not None,
                "advice": [f"{term}: {fix}" for term, fix in wording.advice(self._main_budgets())],
                "statement": self.statement,
                "model": self.model,
                "noise": self._study.best.problem.law.name,
                "goodness": asdict(self.goodness),
                "rivals": [asdict(rival) for rival in self.rivals],
                "points": int(used.sum()),
                "left_out": readings.left_out,
                "outliers": [
                    {"sweep": int(s) + 1, "reading": int(r) + 1, "angle_deg": a} for s, r, a in outliers
                ],
                "warnings": self.warnings,
                "assumptions": self.assumptions,
            }
        )
        return result

    def rows(self) -> list[tuple[str, ...]]:
        """The short result table. Warnings are not in it."""
        layout, rows = self._study.layout, list[tuple[str, ...]]()
        for name, estimate in self.parameters.items():
            index = layout.names.index(name)
            notes = ["fixed"] if layout.lower[index] == layout.upper[index] else []
            factor, unit = _shown_in(layout.units[index], layout.kinds[index], estimate)
            if layout.kinds[index] == "angle" and estimate.sigma and "rail_zero_deg" not in self.parameters:
                notes.append("from the rail's zero")
            if name in self.intervals and _lopsided(estimate, *self.intervals[name]):
                notes.append(
                    "95 %: {:.4g} to {:.4g} ".format(*np.multiply(self.intervals[name], factor)) + unit
                )
            if name in self.nominal:
                notes.append(f"bench: {self.nominal[name] * factor:.5g} {unit}")
            label = layout.label(index)
            rows.append(
                (label[0].upper() + label[1:], _text(estimate.scaled(factor), unit), "; ".join(notes))
            )
        for number, answer in enumerate(self.alternatives, 1):
            parts = []
            for name, value in answer.items():
                index = layout.names.index(name)
                factor, unit = _shown_in(layout.units[index], layout.kinds[index], Estimate(value))
                parts.append(f"{layout.label(index)} {value * factor:.4g} {unit}")
            rows.append((f"Answer {number}", ", ".join(parts)))
        beam = self.measured
        width = "" if beam.hpbw_deg is None else f"measured: {beam.hpbw_deg:.3g} deg"
        rows.append(("Half-power width", _text(self.hpbw_deg, "deg"), width))
        if beam.peak_deg is not None:
            sidelobe = "" if beam.sidelobe_db is None else f"highest other lobe: {beam.sidelobe_db:.1f} dB"
            rows.append(("Measured peak", f"{beam.peak_deg:z.2f} deg", sidelobe))
        reduced = self.goodness.reduced_chi_square
        quality = "noise estimated" if reduced is None else f"reduced chi-square {reduced:.3g}"
        rows.append(("Model", self.model, f"{self._study.best.problem.used.sum()} points, {quality}"))
        surroundings = self._study.surroundings
        if self.departure and self.stray_paths:
            tolerance = "none" if surroundings.tolerance_db is None else f"{surroundings.tolerance_db:g} dB"
            rows.append(("Departure", wording.level_text(self.departure), "from the theory, beyond noise"))
            rows.append(("Stray paths", wording.level_text(self.stray_paths), f"tolerance: {tolerance}"))
        rows += wording.budget_rows(self._main_budgets(), has_glass=surroundings.glass is not None)
        rows.append(("Verdict", self.verdict))
        return rows

    def rival_rows(self) -> list[tuple[str, ...]]:
        """`rivals` as further rows of the table."""
        return [
            ("" if place else "Ranking", rival.name, f"behind by {rival.score:.1f}" if place else "")
            for place, rival in enumerate(self.rivals)
        ]

    def __str__(self) -> str:
        rows = self.rows()
        widths = [max(len(row[column]) for row in rows if len(row) > column + 1) for column in range(2)]
        lines = ["  ".join(map(str.ljust, row, [*widths, 0])).rstrip() for row in rows]
        return "\n".join(lines + self._notes())

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        def wrapped(tag: str, texts: Sequence[str], style: str = "") -> str:
            return "".join(f"<{tag}{style}>{html.escape(text)}</{tag}>" for text in texts)

        left = ' style="text-align:left"'
        body = "".join(f"<tr>{wrapped('td', row, left)}</tr>" for row in self.rows())
        title = self.source + " (simulated)" * self.simulated
        return f"<table>{wrapped('caption', [title])}{body}</table>{wrapped('p', self._notes())}"

    def _notes(self) -> list[str]:
        notes = [f"Note: {line}" for line in self.assumptions] + [
            f"Warning: {line}" for line in self.warnings
        ]
        return [self.statement] * bool(self.statement) + notes

    def _main_names(self) -> list[str]:
        """The sizes and the first sweep's angle, where they were determined."""
        layout = self._study.layout
        return [name for name in self.budget if not layout.sweeps[layout.names.index(name)]]

    def _quotable_names(self) -> list[str]:
        """The sentence travels without the warnings, so it leaves out the values that they put in doubt."""
        study = self._study
        if (
            study.room
            and study.misfit
            and (any(e.aperture for e in study.found) or study.room.exceeds(DEFAULT_TOLERANCE_DB))
        ):
            return []
        inside = (study.layout.lower < study.reported.x) & (study.reported.x < study.layout.upper)
        names = self._main_names()
        return names if all(inside[study.layout.names.index(name)] for name in names) else []

    def _main_budgets(self) -> dict[str, dict[str, float]]:
        layout = self._study.layout
        return {layout.label(layout.names.index(name)): self.budget[name] for name in self._main_names()}

    @property
    def _columns(self) -> Indices:
        return np.flatnonzero(self._study.best.free & ~self._study.layout.mask("noise"))

    @property
    def _units(self) -> Floats:
        """The user's units for one unit of each free coordinate."""
        return np.array(
            [self._study.layout.slope(index, self._study.reported.x[index]) for index in self._columns]
        )

    def _power(self, angle_deg: ArrayLike, sweep: int, columns: Indices) -> tuple[Floats, Floats]:
        best, angle = self._study.reported, np.radians(checked("angle_deg", angle_deg)).ravel()
        power, slopes = best.problem.power(
            best.x[None], columns, angle, np.full(angle.size, self._checked(sweep))
        )
        return power[0], slopes[0]

    def _checked(self, sweep: int) -> int:
        if not 0 <= sweep < len(self.patterns):
            raise InputError(f"There is no sweep {sweep}. Give 0 to {len(self.patterns) - 1}.")
        return sweep


def room_scatter(result: FitResult, sweep: int) -> Floats:
    """For each of `result.readings(sweep)`, the standard deviation that the room's flaws add."""
    study = result._study
    readings, used = study.readings, study.best.problem.used
    chosen = readings.sweep == sweep
    if study.room is None or not (chosen & used).any():
        return np.zeros(chosen.sum())
    scatter = scatter_from_room(study.room)[chosen[used]] * readings.scale
    return np.asarray(np.interp(readings.angle[chosen], readings.angle[chosen & used], scatter))


def _text(estimate: Estimate, unit: str) -> str:
    return str(estimate) if estimate.value is None else f"{estimate} {unit}".rstrip()


def _shown_in(unit: str, kind: str, estimate: Estimate) -> tuple[float, str]:
    if kind in ("length", "pitch"):
        return 100.0, "cm"
    if unit in ("V", "sqrt(W)") and estimate.value and estimate.value < 0.1:
        factor, prefix = (1e3, "m") if estimate.value >= 1e-4 else (1e6, "u")
        return factor, prefix + "V" if unit == "V" else f"sqrt({'u' if prefix == 'm' else 'p'}W)"
    return 1.0, unit


def _lopsided(estimate: Estimate, low: float, high: float) -> bool:
    return estimate.value is None or abs(high + low - 2 * estimate.value) > 0.15 * (high - low)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value

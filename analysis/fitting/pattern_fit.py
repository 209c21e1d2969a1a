"""Runs a pattern fit: checks the arguments, fits the models, and assembles the result."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from labctl.analysis.errors import InputError
from labctl.analysis.fitting.inference.agreement import disputes
from labctl.analysis.fitting.inference.estimates import Estimator
from labctl.analysis.fitting.inference.measured_beam import measure_beam
from labctl.analysis.fitting.inference.study import Study
from labctl.analysis.fitting.inference.verdict import judge, nominal_values, remarks
from labctl.analysis.fitting.model.merging import merged
from labctl.analysis.fitting.model.parameters import Layout
from labctl.analysis.fitting.model.readings import prepare
from labctl.analysis.fitting.result import FitResult
from labctl.analysis.fitting.room.surroundings import Surroundings
from labctl.analysis.fitting.solver.goodness import assess
from labctl.analysis.pattern import Pattern
from labctl.analysis.theory.arrays import as_float
from labctl.analysis.theory.constants import SPEED_OF_LIGHT
from labctl.analysis.theory.receiver import Receiver

_MOST_SEGMENTS = 10_000
_FEWEST_FOR_OWN_NOISE = 8
_MOST_BLUR = 0.01  # of a lobe's width, which lowers the peak by 3e-5


def fit_pattern(
    pattern: Pattern | Sequence[Pattern],
    *,
    frequency: float,
    segments: int = 1,
    nominal: Receiver | None = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    free: Collection[str] = (),
    same_angle: bool = False,
    zero_sigma_deg: float = 0.0,
    surroundings: Surroundings | None = None,
    quick: bool = False,
) -> FitResult:
    """Fit angle, length, pitch and amplitude with no start values, and test the theory.

    Several patterns are fitted jointly: they share the geometry, and each has its own amplitude and, unless
    `same_angle` is set, its own angle. `frequency` is in Hz. `nominal` supplies known geometry, such as horn
    distances, and values to compare with. `fixed`, `bounds` and `free` take the names and units of the
    result's parameters. `zero_sigma_deg` is the uncertainty of the rail's zero, which the readings hardly
    show; it joins the error bars. `surroundings` states what is known of the room. A `quick` fit leaves
    out the room, rival models and profile intervals.
    """
    frequency, zero_sigma_deg = as_float("frequency", frequency), as_float("zero sigma", zero_sigma_deg)
    fixed = {name: as_float(name, value) for name, value in (fixed or {}).items()}
    bounds = {name: (as_float(name, a), as_float(name, b)) for name, (a, b) in (bounds or {}).items()}
    if not 0 < frequency < math.inf:
        raise InputError(f"frequency: {frequency:g} is out of range. Give a finite value in Hz above 0.")
    if not (1 <= segments <= _MOST_SEGMENTS and segments % 1 == 0):
        raise InputError(
            f"segments: {segments} is out of range. Give a whole number from 1 to {_MOST_SEGMENTS}."
        )
    if not 0 <= zero_sigma_deg <= 90:
        raise InputError(f"zero sigma: {zero_sigma_deg:g} deg is out of range. Give 0 to 90 deg.")
    given = (pattern,) if isinstance(pattern, Pattern) else tuple(pattern)
    patterns = _shortened(given, frequency, int(segments))
    readings = prepare(patterns)
    if same_angle and readings.sweeps == 1:
        raise InputError("--same-angle needs several sweeps, fitted with --joint. Leave it out.")
    counts = np.bincount(readings.sweep)
    if readings.sweeps > 1 and readings.sigma is None and counts.min() < _FEWEST_FOR_OWN_NOISE:
        raise InputError(
            f"Sweep {counts.argmin() + 1} has too few readings ({counts.min()}) to estimate its noise. "
            "Give uncertainties, or leave it out."
        )
    layout = Layout(
        readings, SPEED_OF_LIGHT / frequency, int(segments), bool(same_angle), math.radians(zero_sigma_deg)
    )
    freed = layout.constrain(fixed, bounds, [free] if isinstance(free, str) else free)
    if zero_sigma_deg:
        if not layout.mask("rail_zero").any():
            raise InputError("rail_zero is fixed, and also has an uncertainty. Choose one.")
        freed.add("rail_zero")
    if nominal is not None:
        nominal = _as_fitted(nominal, frequency, layout.segments)
    # The optimiser tries wild coordinates, and rejects those that overflow.
    with np.errstate(all="ignore"):
        study = Study(readings, layout, nominal, freed, surroundings or Surroundings(), quick)
        goodness = assess(study.best)
        estimator = Estimator(study, goodness)
        estimates = estimator.estimate(disputes(study, patterns, freed))
        verdict, reasons = judge(study, goodness, estimates)
        departure = stray_paths = None
        if not study.mistake and study.room and study.theory_room:  # else both only measure the mistake
            departure, stray_paths = study.theory_room.departure, study.room.stray_paths
    first = (readings.sweep == 0) & study.best.problem.used
    return FitResult(
        parameters=estimates.parameters,
        intervals=estimates.intervals,
        alternatives=tuple(estimates.alternatives),
        hpbw_deg=estimates.hpbw_deg,
        measured=measure_beam(np.degrees(readings.angle[first]), readings.amplitude[first]),
        verdict=verdict,
        departure=departure,
        stray_paths=stray_paths,
        budget=estimates.budget,
        warnings=(*reasons, *remarks(study, estimates, nominal)),
        model=study.name if study.enough and study.beam_seen.any() else "isotropic",
        goodness=goodness,
        nominal={} if nominal is None else nominal_values(study, nominal),
        frequency=frequency,
        segments=layout.segments,
        patterns=patterns,
        _study=study,
        _covariance=estimator.covariance,
    )


def _shortened(patterns: tuple[Pattern, ...], frequency: float, segments: int) -> tuple[Pattern, ...]:
    """Merges the readings of very long patterns, in groups too narrow to blur the beam."""
    shorter = []
    for pattern in patterns:
        trial, width = merged(pattern)
        if width:
            layout = Layout(readings := prepare([trial]), SPEED_OF_LIGHT / frequency, segments, False, 0.0)
            with np.errstate(all="ignore"):
                aperture = Study(readings, layout, None, set(), Surroundings(), quick=True).best.aperture
            if width > (widest := math.degrees(_MOST_BLUR / max(aperture, 1.0))):
                trial, _ = merged(pattern, widest)
        shorter.append(trial)
    return tuple(shorter)


def _as_fitted(nominal: Receiver, frequency: float, segments: int) -> Receiver:
    """The arguments of the fit outrank the bench."""
    cell = (
        nominal.cell
        if nominal.cell.segments == segments
        else replace(nominal.idealised().cell, segments=segments)
    )
    return replace(nominal, frequency=frequency, cell=cell)

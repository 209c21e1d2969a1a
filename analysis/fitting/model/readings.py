"""Prepares patterns for the fit: validates them, sorts them by angle, and scales the peak to about 1."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.errors import InputError
from labctl.analysis.pattern import Pattern, Quantity
from labctl.analysis.theory.arrays import Floats

Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

NEPERS_PER_DB = math.log(10) / 20
_SAME_ANGLE = 0.03  # of the mean step
_MOST_WHEN_SPARSE = 25
_LARGEST = 1e30  # times the peak: far beyond any reading, and its square still fits a float


@dataclass(frozen=True, eq=False)
class Readings:
    angle: Floats  # rad
    sweep: Indices
    row: Indices  # in the reading's own pattern
    elapsed: Floats  # -1/2 at a sweep's first reading, 1/2 at its last
    value: Floats  # a power where `quantity` is "power", else an amplitude; either may be negative
    sigma: Floats | None  # in the unit of `value`, but in nepers where `quantity` is "db"
    averages: Floats | None
    quantity: Quantity
    swept: Literal["lo", "signal"]
    scale: float  # the amplitude that became 1
    unit: str  # of that amplitude
    sweeps: int
    left_out: int

    @property
    def amplitude(self) -> Floats:
        return np.sqrt(np.maximum(self.value, 0)) if self.quantity == "power" else np.abs(self.value)

    @functools.cached_property
    def distinct(self) -> Mask:
        """The first reading at each angle of each sweep. An encoder's jitter makes no new angle."""
        first = np.ones(self.angle.size, dtype=bool)
        for number in range(self.sweeps):
            rows = np.flatnonzero(self.sweep == number)
            steps = np.diff(self.angle[rows])
            first[rows[1:]] = steps > _SAME_ANGLE * steps.sum() / rows.size
        return first

    @functools.cached_property
    def sine_range(self) -> tuple[float, float]:
        sines = np.sin(self.angle)
        return float(sines.min()), float(sines.max())

    @property
    def sparse(self) -> bool:
        """Whether a sweep has so few angles that a much narrower beam might pass through them all."""
        return bool(np.bincount(self.sweep[self.distinct]).max() <= _MOST_WHEN_SPARSE)

    @property
    def relative_noise(self) -> Floats:
        """How the noise of the amplitudes varies, as far as that is known before a fit."""
        if self.sigma is None or self.quantity != "amplitude":
            return np.ones_like(self.value)
        return np.asarray(self.sigma / np.median(self.sigma))


def prepare(patterns: Sequence[Pattern]) -> Readings:
    if not patterns:
        raise InputError("There is no pattern to fit. Give one at least.")
    first = patterns[0]
    if len({(p.quantity, p.unit, p.swept, p.sigma is None) for p in patterns}) > 1:
        raise InputError(
            "Sweeps that are fitted jointly need the same quantity, unit and swept horn, and uncertainties "
            "for all or none. Fit these one by one."
        )
    rows = [usable_rows(pattern) for pattern in patterns]
    pairs = list(zip(patterns, rows, strict=True))
    value = np.concatenate([np.asarray(p.value, dtype=float)[kept] for p, kept in pairs])
    if first.quantity == "db":
        with np.errstate(over="ignore"):
            value = np.exp((value - 30 * (first.unit == "dBm")) * NEPERS_PER_DB)
    exponent = 2 if first.quantity == "power" else 1
    peak = float(without_spikes(np.abs(value)).max() or np.abs(value).max())
    if not 0 < peak < math.inf:
        raise InputError(
            f"{_name(first)}: the readings are {'too large for dB' if peak else 'all zero'}. "
            "Check the value column and the quantity."
        )
    sigma = None
    if first.sigma is not None:
        sigma = np.concatenate([np.asarray(p.sigma, dtype=float)[kept] for p, kept in pairs])
        sigma = sigma * (NEPERS_PER_DB if first.quantity == "db" else 1 / peak)
    counts = [kept.size for kept in rows]
    averages = [pattern.averages for pattern in patterns]
    return Readings(
        angle=np.radians(np.concatenate([np.asarray(p.angle_deg, dtype=float)[kept] for p, kept in pairs])),
        sweep=np.repeat(np.arange(len(patterns)), counts),
        row=np.concatenate(rows),
        elapsed=np.concatenate([kept / max(len(p.value) - 1, 1) - 0.5 for p, kept in pairs]),
        value=np.clip(value / peak, -_LARGEST, _LARGEST),
        sigma=sigma,
        averages=None if None in averages else np.repeat(np.array(averages, dtype=float), counts),
        quantity=first.quantity,
        swept=first.swept,
        scale=peak ** (1 / exponent),
        unit={"V": "V", "W": "sqrt(W)", "dBm": "sqrt(W)"}.get(first.unit, ""),
        sweeps=len(patterns),
        left_out=sum(len(pattern.value) for pattern in patterns) - sum(counts),
    )


def without_spikes(values: Floats) -> Floats:
    """The running median of three, which removes a lone reading and keeps a slope as it is."""
    if values.size < 3:
        return values
    padded = np.concatenate([values[2:3], values, values[-3:-2]])
    before, after = padded[:-2], padded[2:]
    return np.asarray(np.clip(values, np.minimum(before, after), np.maximum(before, after)))


def usable_rows(pattern: Pattern) -> Indices:
    """The rows that are neither flagged nor missing, in order of angle."""
    name, shape = _name(pattern), np.shape(pattern.angle_deg)
    columns = (pattern.value, pattern.sigma, pattern.flagged)
    if len(shape) != 1 or any(column is not None and np.shape(column) != shape for column in columns):
        raise InputError(f"{name}: angles, values, uncertainties and flags must be lists of one length.")
    if pattern.quantity not in ("amplitude", "power", "db") or pattern.swept not in ("lo", "signal"):
        raise InputError(f"{name}: the quantity must be amplitude, power or db, and swept lo or signal.")
    if pattern.averages is not None and not pattern.averages >= 1:
        raise InputError(f"{name}: averages is {pattern.averages}. Give 1 or more, or leave it out.")
    usable = np.isfinite(pattern.angle_deg) & np.isfinite(pattern.value)
    if pattern.flagged is not None:
        usable &= ~np.asarray(pattern.flagged, dtype=bool)
    if pattern.sigma is not None:
        usable &= np.isfinite(pattern.sigma)
        if (bad := np.flatnonzero(usable & (np.asarray(pattern.sigma) <= 0))).size:
            raise InputError(
                f"{name}: the uncertainty of reading {bad[0] + 1} is {pattern.sigma[bad[0]]:g}. "
                "Give uncertainties above 0, or none."
            )
    rows = np.flatnonzero(usable)
    if not rows.size:
        cause = f"all {usable.size} readings are flagged or missing" if usable.size else "it has no readings"
        raise InputError(f"{name}: nothing to fit, as {cause}. Measure again.")
    return rows[np.argsort(np.asarray(pattern.angle_deg)[rows], kind="stable")]


def _name(pattern: Pattern) -> str:
    return pattern.source or "The pattern"

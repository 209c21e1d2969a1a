"""Finds the maxima of the atoms' slope against the LO's field, and the one that survives unknown rates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labctl.analysis.errors import InputError
from labctl.analysis.theory.arrays import Floats
from labctl.analysis.theory.atoms.attenuation import beat_response
from labctl.analysis.theory.atoms.transmission import operating_point
from labctl.analysis.theory.grid import make_grid
from labctl.analysis.theory.receiver import Horn, Receiver
from labctl.analysis.theory.wording import with_prefix

_USUAL_TRANSIT = math.tau * 35e3  # of a 1.7 mm beam, for a bench that states none
_WIDE_LASER = math.tau * 350e3  # half the 700 kHz of Sedlacek et al. 2012
_SOME_OWN, _MOST_OWN = math.tau * 300e3, math.tau * 2e6  # the latter explains the line of Jing et al. 2020
_CALIBRATION_ERROR = 1.3  # a fit with the wrong kind of dephasing leaves transit a third off
_WEAKEST_LO = math.tau * 5e3  # as a Rabi frequency
_SAMPLES_A_DECADE = 24
_LEAST_SHARE = 0.01  # of the main maximum's slope; a lower bump is no maximum to report
_RESOLUTION = 1e-7  # of the transmission: a smaller change with the LO is lost in the tables' rounding


@dataclass(frozen=True)
class LoMaximum:
    """Slopes are d(transmission)/d(field) in 1/(V/m), for a plane wave on the beam."""

    field: float  # V/m
    slope: float  # steady, with its sign
    slope_at_beat: float  # its size at the beat frequency
    worst: float  # the least such size over the uncertain rates

    def to_dict(self) -> dict[str, float]:
        return {
            "field_v_per_m": self.field,
            "slope_per_v_per_m": self.slope,
            "slope_at_beat_per_v_per_m": self.slope_at_beat,
            "worst_slope_per_v_per_m": self.worst,
        }


@dataclass(frozen=True)
class LoMaxima:
    maxima: tuple[LoMaximum, ...]  # one or two, by rising field
    beat_frequency: float

    @property
    def recommended(self) -> LoMaximum:
        return max(self.maxima, key=lambda maximum: maximum.worst)

    def to_dict(self) -> dict[str, Any]:
        return {
            "best_lo_field_v_per_m": self.recommended.field,
            "lo_maxima": [each.to_dict() | {"recommended": each is self.recommended} for each in self.maxima],
        }


def plausible(receiver: Receiver, *, calibrated: bool = False) -> list[Receiver]:
    """The same bench with other rates that it may really have. Only `thermal` atoms have such rates."""
    atoms = receiver.atoms
    if atoms.model != "thermal":
        return []
    common = atoms.dephasing
    transit = atoms.transit or _USUAL_TRANSIT  # its formulas differ by up to a factor of 2
    rates = [(transit / 2, common), (transit, max(common, _WIDE_LASER)), (2 * transit, _MOST_OWN)]
    if calibrated:
        rates = [(atoms.transit * k, common * k) for k in (1 / _CALIBRATION_ERROR, _CALIBRATION_ERROR)]
    return [replace(receiver, atoms=replace(atoms, transit=a, dephasing=b)) for a, b in rates]


def lo_maxima(receiver: Receiver, alternatives: Sequence[Receiver]) -> LoMaxima:
    """The maxima of the steady slope, each judged at the beat frequency and on every alternative bench."""
    found = []
    for field, slope in steady_maxima(receiver):
        sizes = [_size_at_beat(each, field) for each in (receiver, *alternatives)]
        found.append(LoMaximum(field, slope, sizes[0], min(sizes)))
    return LoMaxima(tuple(found), receiver.beat_frequency)


def describe(maxima: LoMaxima) -> str:
    """The advice on the LO's level, as `design`, `tune` and `atoms` print it."""
    best = maxima.recommended
    if len(maxima.maxima) == 1:
        return f"The slope has one maximum against the LO's field, at {with_prefix(best.field, 'V/m')}."
    lower, upper = maxima.maxima
    return (
        f"The slope has two maxima against the LO's field, at {with_prefix(lower.field, 'V/m')} and "
        f"{with_prefix(upper.field, 'V/m')}. At a beat of {abs(maxima.beat_frequency) / 1e3:.4g} kHz they "
        f"give {lower.slope_at_beat:.2g} and {upper.slope_at_beat:.2g} per V/m, or as little as "
        f"{lower.worst:.2g} and {upper.worst:.2g} with the uncertainty in the rates. "
        f"Use the {'upper' if best is upper else 'lower'} one."
    )


def steady_maxima(receiver: Receiver, least_field: float = 0.0) -> list[tuple[float, float]]:
    """The field and the steady slope of the one or two maxima above `least_field`, by rising field."""
    if receiver.atoms.model == "measured":
        raise InputError('"measured" atoms are known at one LO level only. Set atoms.model to "thermal".')
    low = max(_WEAKEST_LO / receiver.rabi_per_field, least_field)
    high = max(_beyond_the_line(receiver) / receiver.rabi_per_field, 4 * low)
    fields = np.geomspace(low, high, math.ceil(_SAMPLES_A_DECADE * math.log10(high / low)))
    passed, slopes = steady_slopes(receiver, fields)
    sizes = np.abs(slopes)
    summits = 1 + np.flatnonzero((sizes[1:-1] > sizes[:-2]) & (sizes[1:-1] >= sizes[2:]))
    summits = summits[(sizes * fields > _RESOLUTION * passed)[summits]]
    if not summits.size:
        raise InputError(
            "The atoms' slope has no maximum against the LO's field. They need both lasers near resonance, "
            "and a vapor that lets light out."
        )
    # The maximum on the flank of the EIT line moves the light most for each dB of LO.
    main = summits[(sizes * fields)[summits].argmax()]
    others = [index for index in summits if index != main and sizes[index] > _LEAST_SHARE * sizes[main]]
    chosen = sorted([main, *sorted(others, key=lambda index: -sizes[index])[:1]])
    return [_summit(fields[index - 1 : index + 2], slopes[index - 1 : index + 2]) for index in chosen]


def steady_slopes(receiver: Receiver, fields: Floats) -> tuple[Floats, Floats]:
    """The transmission and its derivative under an even LO of each of these fields."""
    grid = make_grid(receiver.cell, 1e3)  # an even LO needs no nodes for its wavelength
    lo = receiver.rabi_per_field * fields[:, None, None] * np.ones_like(grid.z)
    passed, weight = operating_point(receiver, grid, lo)
    return passed, -receiver.rabi_per_field * passed * grid.integral(weight)


def under_even_lo(receiver: Receiver, field: float) -> Receiver:
    """The same cell and atoms in one plane wave of this field, at broadside."""
    return replace(receiver, lo=Horn(field), signal=Horn(0.0), branches=(), polarised_in_plane=False)


def _beyond_the_line(receiver: Receiver) -> float:
    """An RF Rabi frequency that splits the line by well over its width."""
    atoms, probe, coupling = receiver.atoms, receiver.probe, receiver.coupling
    width = atoms.decay[0] + probe.rabi + coupling.rabi + 2 * (atoms.transit + atoms.dephasing)
    return 2 * width + 4 * (abs(probe.detuning) + abs(coupling.detuning) + abs(receiver.rf_detuning))


def _summit(fields: Floats, slopes: Floats) -> tuple[float, float]:
    """The top of the parabola through three samples that are evenly spaced in log field."""
    before, at, after = slopes
    offset = (before - after) / (2 * (before - 2 * at + after))
    return float(fields[1] * (fields[2] / fields[1]) ** offset), float(at - (before - after) * offset / 4)


def _size_at_beat(receiver: Receiver, field: float) -> float:
    even = under_even_lo(receiver, field)
    return float(abs(steady_slopes(even, np.array([field]))[1][0]) * beat_response(even, even.beat_frequency))

"""Finds the maxima of the atoms' slope against the LO's field, and the one that survives unknown rates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labctl.analysis.errors import InputError
from labctl.analysis.theory.arrays import Floats
from labctl.analysis.theory.atoms.transmission import operating_point, transmission
from labctl.analysis.theory.grid import make_grid
from labctl.analysis.theory.receiver import Horn, Receiver
from labctl.analysis.theory.response.aperture import transmission_slope
from labctl.analysis.theory.wording import with_prefix

WEAK_SIGNAL = 0.1  # of the LO's field
_USUAL_TRANSIT = math.tau * 35e3  # of a 1.7 mm beam, for a bench that states none
_FAST_TRANSIT = math.tau * 270e3  # of the narrow beams of Sedlacek et al. 2012
_WIDE_LASER = math.tau * 350e3  # half the 700 kHz of Sedlacek et al. 2012
_SOME_OWN, _MOST_OWN = math.tau * 300e3, math.tau * 2e6  # the latter explains the line of Jing et al. 2020
_CALIBRATION_ERROR = 1.3  # a fit with the wrong kind of dephasing leaves transit a third off
# The lower maximum also hangs on what the model lacks, such as other ways out of level 4,
# so it must lead by this factor.
_CLEAR_LEAD = 2.0
_WEAKEST_LO = math.tau * 5e3  # as a Rabi frequency
_SAMPLES_A_DECADE = 24
_NO_WAVELENGTH = 1e3  # m: under an even LO the grid need not resolve a wave
_LEAST_SHARE = 0.01  # of the main maximum's slope; a lower bump is no maximum to report
_RESOLUTION = 1e-7  # of the transmission: a smaller change with the LO is lost in the tables' rounding

NO_MAXIMA = {"best_lo_field_v_per_m": None, "lo_maxima": ()}  # in place of `LoMaxima.to_dict`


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
    least_field: float = 0.0  # of an LO that the bench's signal is still weak against
    trusts_lower: bool = True  # False where fitted rates do not fix the lower maximum

    @property
    def recommended(self) -> LoMaximum:
        lower, upper = self.maxima[0], self.maxima[-1]
        wins = lower.field >= self.least_field and lower.worst > _CLEAR_LEAD * upper.worst
        return lower if wins and self.trusts_lower else upper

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
    transit, common, own = atoms.transit, atoms.dephasing, atoms.own_dephasing
    if calibrated:
        rates = [(k * transit, k * common, k * own) for k in (1 / _CALIBRATION_ERROR, _CALIBRATION_ERROR)]
    else:
        transit = transit or _USUAL_TRANSIT  # its formulas differ by up to a factor of 2
        rates = [
            (transit / 2, common / 2, 0.0),
            (transit, max(common, _WIDE_LASER), max(own, _SOME_OWN)),
            (2 * transit, max(common, _WIDE_LASER), max(2 * own, _MOST_OWN)),
        ]
        if not (receiver.probe.diameter or receiver.coupling.diameter) and 2 * transit < _FAST_TRANSIT:
            rates.append((_FAST_TRANSIT, *rates[-1][1:]))
    return [
        replace(receiver, atoms=replace(atoms, transit=first, dephasing=second, own_dephasing=third))
        for first, second, third in rates
    ]


def lo_maxima(receiver: Receiver, alternatives: Sequence[Receiver]) -> LoMaxima:
    """The maxima of the steady slope, each judged at the beat frequency and on every alternative bench."""
    found = []
    for field, slope in steady_maxima(receiver):
        sizes = [
            abs(slope_at(under_even_lo(each, field), receiver.beat_frequency))
            for each in (receiver, *alternatives)
        ]
        found.append(LoMaximum(field, slope, sizes[0], min(sizes)))
    least_field = receiver.signal.field / WEAK_SIGNAL
    return LoMaxima(tuple(found), receiver.beat_frequency, least_field, receiver.atoms.lower_maximum)


def maxima_or_none(receiver: Receiver, *, calibrated: bool) -> LoMaxima | None:
    """`lo_maxima` over the plausible rates; None where the atoms have no maximum."""
    try:
        return lo_maxima(receiver, plausible(receiver, calibrated=calibrated))
    except InputError:
        return None


def describe(maxima: LoMaxima) -> str:
    """The advice on the LO's level, as `design`, `tune` and `atoms` print it."""
    best = maxima.recommended
    if len(maxima.maxima) == 1:
        return f"The slope has one maximum against the LO's field, at {with_prefix(best.field, 'V/m')}."
    lower, upper = maxima.maxima
    advice = "Use the upper one."
    if best is lower:
        advice = "Use the lower one."
    elif lower.worst > upper.worst and lower.field < maxima.least_field:
        weak = with_prefix(WEAK_SIGNAL * lower.field, "V/m")
        advice = f"Use the upper one: the lower needs a signal below {weak}."
    elif lower.worst > upper.worst and not maxima.trusts_lower:
        near = with_prefix(lower.field, "V/m")
        advice = f"Use the upper one: the spectra do not fix the lower. To test it, fit one more near {near}."
    elif lower.worst > upper.worst:
        advice = "Use the upper one: the lower leads by too little for how much it hangs on the rates."
    return (
        f"The slope has two maxima against the LO's field, at {with_prefix(lower.field, 'V/m')} and "
        f"{with_prefix(upper.field, 'V/m')}. At a beat of {abs(maxima.beat_frequency) / 1e3:.4g} kHz they "
        f"give {lower.slope_at_beat:.2g} and {upper.slope_at_beat:.2g} per V/m, or as little as "
        f"{lower.worst:.2g} and {upper.worst:.2g} with the uncertainty in the rates. {advice}"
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
    # With next to no transit there is a third, at a field that few signals are weak against.
    others.sort(key=lambda index: (WEAK_SIGNAL * fields[index] < receiver.signal.field, -sizes[index]))
    chosen = sorted([main, *others[:1]])
    return [_summit(fields[index - 1 : index + 2], slopes[index - 1 : index + 2]) for index in chosen]


def steady_slopes(receiver: Receiver, fields: Floats) -> tuple[Floats, Floats]:
    """The transmission and its derivative under an even LO of each of these fields."""
    receiver, grid = _steady(receiver), make_grid(receiver.cell, _NO_WAVELENGTH)
    lo = receiver.rabi_per_field * fields[:, None, None] * np.ones_like(grid.z)
    passed, weight = operating_point(receiver, grid, lo)
    return passed, -receiver.rabi_per_field * passed * grid.integral(weight)


def light_under(receiver: Receiver, field: float) -> float:
    """The probe's power on the detector, in W, under an even LO of this field."""
    grid = make_grid(receiver.cell, _NO_WAVELENGTH)
    lo = np.full_like(grid.z, receiver.rabi_per_field * field)
    return receiver.probe.power * float(transmission(_steady(receiver), grid, lo, lo))


def slope_at(receiver: Receiver, beat_frequency: float) -> complex:
    """d(transmission)/d(field) at this beat frequency. Real atoms lag, whatever `atoms.lag` says."""
    atoms = replace(receiver.atoms, lag=bool(beat_frequency))
    return transmission_slope(replace(receiver, atoms=atoms, beat_frequency=beat_frequency))


def under_even_lo(receiver: Receiver, field: float) -> Receiver:
    """The same cell and atoms in one plane wave of this field, at broadside."""
    return replace(receiver, lo=Horn(field), signal=Horn(0.0), branches=(), polarised_in_plane=False)


def _steady(receiver: Receiver) -> Receiver:
    return replace(receiver, atoms=replace(receiver.atoms, lag=False))


def _beyond_the_line(receiver: Receiver) -> float:
    """An RF Rabi frequency that splits the line by well over its width."""
    atoms, probe, coupling = receiver.atoms, receiver.probe, receiver.coupling
    broadening = atoms.transit + atoms.dephasing + atoms.own_dephasing
    width = atoms.decay[0] + probe.rabi + coupling.rabi + 2 * broadening
    return 2 * width + 4 * (abs(probe.detuning) + abs(coupling.detuning) + abs(receiver.rf_detuning))


def _summit(fields: Floats, slopes: Floats) -> tuple[float, float]:
    """The top of the parabola through three samples that are evenly spaced in log field."""
    before, at, after = slopes
    offset = (before - after) / (2 * (before - 2 * at + after))
    return float(fields[1] * (fields[2] / fields[1]) ** offset), float(at - (before - after) * offset / 4)

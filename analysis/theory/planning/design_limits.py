"""The constraints on a design, and warnings for an optimum that lies on a bound the user did not set."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from labctl.analysis.errors import InputError
from labctl.analysis.theory.arrays import as_float, checked
from labctl.analysis.theory.planning.caveats import near_field_change
from labctl.analysis.theory.planning.lo_maxima import WEAK_SIGNAL, LoMaxima, steady_slopes
from labctl.analysis.theory.receiver import Receiver
from labctl.analysis.theory.wording import change_in_db

SHORTEST, LONGEST = 1e-4, 10.0  # m of vapor
_LO_REACH = 4.0  # another length, the lag and the noise move the best LO less far than this from its maximum
_LO_STEPS = 24


@dataclass(frozen=True)
class Limits:
    """What a design must keep to. None sets no limit. SI units, angles in radians."""

    band: tuple[float, float] | None = None  # None: the LO's frequency alone
    beamwidth: float | None = None  # at the LO's angle and the bottom of the band
    overall_length: float | None = None
    least_gap: float | None = None  # None: a quarter wavelength, as in the paper
    most_lo_field: float = 10.0

    def __post_init__(self) -> None:
        if self.band is not None and np.shape(self.band) != (2,):
            raise InputError("band: it needs two frequencies. Give the lowest and the highest.")
        for name, value in vars(self).items():
            if value is not None:
                plain = (
                    tuple(as_float(name, end) for end in value) if name == "band" else as_float(name, value)
                )
                checked(name, plain, above=0)
                object.__setattr__(self, name, plain)
        if self.band and self.band[0] > self.band[1]:
            raise InputError("band: it runs backwards. Give the lower frequency first.")
        if self.band and not 1e6 <= self.band[0] <= self.band[1] <= 1e14:
            raise InputError("band: it must lie between 1 MHz and 100 THz. Give units, as in 6GHz 8GHz.")
        if self.overall_length and self.overall_length < SHORTEST:
            raise InputError(f"overall_length: the search starts at {1e3 * SHORTEST:g} mm. Allow more.")
        if self.least_gap and self.least_gap > LONGEST:
            raise InputError(f"least_gap: {self.least_gap:g} m is too wide. Give {LONGEST:g} m at most.")


def least_lo_field(receiver: Receiver) -> float:
    return max(receiver.signal.field / WEAK_SIGNAL, 1e-6)  # the least that a bench file takes


def lo_span(receiver: Receiver, limits: Limits, maxima: LoMaxima | None) -> tuple[float, float]:
    """The LO fields to search: those allowed, and for `thermal` atoms around the recommended maximum."""
    most = limits.most_lo_field
    least = min(least_lo_field(receiver), most)
    if maxima is None or receiver.atoms.model != "thermal":
        return least, most
    fields = maxima.recommended.field * np.geomspace(1 / _LO_REACH, _LO_REACH, 2 * _LO_STEPS + 1)
    slopes = steady_slopes(receiver, fields)[1]
    # Towards the null between the maxima, the SNR hangs on the rates.
    weak = np.flatnonzero(slopes / slopes[_LO_STEPS] < 0.5)
    low = float(fields[weak[weak < _LO_STEPS].max(initial=-1) + 1])
    is_upper = maxima.recommended is maxima.maxima[-1]
    high = float(fields[-1 if is_upper else weak[weak > _LO_STEPS].min(initial=fields.size) - 1])
    return min(max(low, least), most), min(max(high, least), most)


def edges_reached(joint: Receiver, limits: Limits, room: float) -> Iterator[str]:
    """Bounds that the user did not set, and that decided the result."""
    if limits.overall_length is None and joint.cell.aperture > 0.98 * room:
        yield f"It fills the {room:.3g} m that the search allows. Give an overall length to allow more."
    if joint.atoms.model == "measured":
        return
    if joint.lo.field > 0.999 * limits.most_lo_field:
        yield "The LO is at its highest level, which instruments.lo.max_power sets."
    elif joint.lo.field < 1.001 * least_lo_field(joint):
        yield f"The LO is at its lowest level. It must be {1 / WEAK_SIGNAL:g} times signal.field or more."


def nearby_horns(joint: Receiver, bench: Receiver) -> Iterator[str]:
    if (nearest := min(bench.lo.distance, bench.signal.distance)) <= joint.cell.aperture / 2:
        yield f"It assumes plane waves, and would touch this bench's horn at {nearest:g} m."
    elif change := near_field_change(replace(joint, lo=bench.lo, signal=bench.signal)):
        yield f"It assumes plane waves. This bench's near horns change its gain by {change_in_db(change)}."

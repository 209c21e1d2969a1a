"""Predicts the EIT line with the RF off, and the bandwidth under the LO: what a lab can check first."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from labctl.analysis.theory.planning.lo_maxima import light_under, slope_at, under_even_lo
from labctl.analysis.theory.receiver import Receiver

_RESOLUTION = 1e-7  # of the light: a lower line is lost in the tables' rounding
_PRECISION = 2e-3  # of a width
_SLOWEST, _FASTEST = 3e4, 1e9  # Hz; the bandwidth is sought from the first, and up to the second


@dataclass(frozen=True)
class EitLine:
    """With the probe locked, the coupling laser scanned and the RF off."""

    height: float  # W on the detector, over the light with the coupling laser blocked
    width: float  # Hz, in full at half that height


def eit_line(receiver: Receiver) -> EitLine | None:
    """None where the coupling laser lets no more light through."""
    from scipy.optimize import minimize_scalar

    atoms, probe, coupling = receiver.atoms, receiver.probe, receiver.coupling
    blocked = light_under(replace(receiver, coupling=replace(coupling, rabi=0.0)), 0.0)

    @functools.cache
    def rise(detuning: float) -> float:
        return light_under(replace(receiver, coupling=replace(coupling, detuning=detuning)), 0.0) - blocked

    centre, step = 0.0, atoms.decay[0] / 2
    if probe.detuning:
        # In a thermal vapor the line belongs to the atoms that the Doppler shift tunes onto the probe.
        ratio = atoms.probe_wavelength / atoms.coupling_wavelength if atoms.model == "thermal" else 1.0
        guess, reach = -ratio * probe.detuning, step + probe.rabi
        bounds, options = (guess - reach, guess + reach), {"xatol": _PRECISION * step}
        centre = float(
            minimize_scalar(lambda x: -rise(x), bounds=bounds, method="bounded", options=options).x
        )
    height = rise(centre)
    if not height > _RESOLUTION * blocked:
        return None
    above = _falls_to(height / 2, lambda offset: rise(centre + offset), step)
    below = _falls_to(height / 2, lambda offset: rise(centre - offset), step) if probe.detuning else above
    return EitLine(height, (above + below) / math.tau) if math.isfinite(above + below) else None


def bandwidth(receiver: Receiver) -> float | None:
    """The lowest beat frequency, in Hz, at which the beat is 3 dB below that of the steady state."""
    even = under_even_lo(receiver, receiver.lo.field)

    @functools.cache
    def size(beat: float) -> float:
        return abs(slope_at(even, math.copysign(beat, receiver.beat_frequency)))

    found = _falls_to(size(0.0) * math.sqrt(0.5), size, _SLOWEST, _FASTEST)
    return found if math.isfinite(found) else None


def _falls_to(level: float, curve: Callable[[float], float], start: float, end: float = 1e12) -> float:
    """Where a curve that starts above `level` at 0 first falls to it; inf if it does not by `end`."""
    from scipy.optimize import brentq

    inside = 0.0
    for outside in start * 3.0 ** np.arange(math.ceil(math.log(end / start, 3))):
        if curve(outside) < level:
            return float(brentq(lambda x: curve(x) - level, inside, outside, rtol=_PRECISION))
        inside = outside
    return math.inf

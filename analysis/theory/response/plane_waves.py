"""The pattern of an even array in plane waves: sinc x Dirichlet."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.theory.arrays import Floats, checked
from labctl.analysis.theory.receiver import Receiver

BEAMWIDTH_FACTOR = 0.886  # the paper's rounding of twice the next
SINC_HALF_POWER = 0.442_946_470_689_452_3  # where sinc^2 is 1/2


def amplitude_pattern(
    sine_offset: ArrayLike,
    wavelength: float,
    length: ArrayLike,
    segments: ArrayLike = 1,
    gap: ArrayLike = 0.0,
) -> Floats:
    """Signed amplitude, 1 on the beam; the paper's G is its square.

    `sine_offset` is sin(signal angle) - sin(LO angle), and `length` the total vapor.
    """
    cycles_per_metre = checked("sine_offset", sine_offset) / checked("wavelength", wavelength, above=0)
    count = checked("segments", segments, least=1)
    segment = checked("length", length, above=0) / count
    pitch = segment + checked("gap", gap, least=0)
    return np.asarray(np.sinc(segment * cycles_per_metre) * _dirichlet(pitch * cycles_per_metre, count))


def _dirichlet(cycles: Floats, count: Floats) -> Floats:
    # Measured from the nearest grating lobe, the denominator never vanishes.
    lobe = np.rint(cycles)
    sign = 1 - 2 * (lobe * (count - 1) % 2)
    return np.asarray(sign * np.sinc(count * (cycles - lobe)) / np.sinc(cycles - lobe))


def auto_gap(wavelength: float, length: float, segments: int) -> float:
    """The paper's gap: a pitch of half a wavelength, but a quarter wavelength of air at least."""
    return max(wavelength / 2 - length / segments, wavelength / 4)


def beamwidth_in_sine(receiver: Receiver) -> float:
    """The paper's half-power width, 0.886 wavelengths over M pitches. Only a small one is an angle."""
    cell = receiver.cell
    return (
        BEAMWIDTH_FACTOR
        * receiver.wavelength
        / (cell.segments * cell.pitch if cell.segments > 1 else cell.length)
    )


def beamwidth(receiver: Receiver) -> float | None:
    """The exact half-power width in angle around the LO, or None where the beam runs past the cell's axis."""
    cell, sine = receiver.cell, math.sin(receiver.lo.angle)
    first_null = beamwidth_in_sine(receiver) / BEAMWIDTH_FACTOR
    half = _half_power(
        lambda u: amplitude_pattern(u, receiver.wavelength, cell.length, cell.segments, cell.gap), first_null
    )
    return math.asin(sine + half) - math.asin(sine - half) if abs(sine) + half <= 1 else None


def gap_for_half_power(sine_offset: float, wavelength: float, length: float, segments: int) -> float:
    """The narrowest gap that brings the main lobe of two or more segments to half power by `sine_offset`."""
    if length * sine_offset >= SINC_HALF_POWER * wavelength:
        return 0.0
    to_null = (wavelength / sine_offset - length) / segments
    return _half_power(lambda gap: amplitude_pattern(sine_offset, wavelength, length, segments, gap), to_null)


def grating_lobes(receiver: Receiver) -> Floats:
    """The signal angles, apart from the LO's own, at which all segments add in phase."""
    cell = receiver.cell
    if cell.segments == 1 or not cell.gap:
        return np.empty(0)
    step = receiver.wavelength / cell.pitch
    orders = np.arange(-math.floor(2 / step), math.floor(2 / step) + 1)
    sines = math.sin(receiver.lo.angle) + step * orders[orders != 0]
    return np.asarray(np.arcsin(sines[np.abs(sines) <= 1]))


def _half_power(amplitude: Callable[[float], Floats], null: float) -> float:
    from scipy.optimize import brentq

    return float(brentq(lambda x: amplitude(x) - math.sqrt(0.5), 0, null, xtol=1e-14))

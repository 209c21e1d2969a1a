"""The pattern of an even array in plane waves: sinc x Dirichlet."""

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.theory.arrays import Floats, checked


def amplitude_pattern(
    sine_offset: ArrayLike, wavelength: float, length: float, segments: int = 1, gap: float = 0.0
) -> Floats:
    """Signed amplitude, 1 on the beam; the paper's G is its square.

    `sine_offset` is sin(signal angle) - sin(LO angle), and `length` the total vapor.
    """
    cycles_per_metre = checked("sine_offset", sine_offset) / checked("wavelength", wavelength, above=0)
    segment = checked("length", length, above=0) / checked("segments", segments, least=1)
    pitch = segment + checked("gap", gap, least=0)
    return np.asarray(np.sinc(segment * cycles_per_metre) * _dirichlet(pitch * cycles_per_metre, segments))


def _dirichlet(cycles: Floats, count: int) -> Floats:
    # Measured from the nearest grating lobe, the denominator never vanishes.
    lobe = np.rint(cycles)
    sign = 1 - 2 * (lobe * (count - 1) % 2)
    return np.asarray(sign * np.sinc(count * (cycles - lobe)) / np.sinc(cycles - lobe))


def auto_gap(wavelength: float, length: float, segments: int) -> float:
    """The paper's gap: a pitch of half a wavelength, but a quarter wavelength of air at least."""
    return max(wavelength / 2 - length / segments, wavelength / 4)

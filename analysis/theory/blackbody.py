"""How much of the isotropic blackbody field an aperture collects."""

import functools
import math

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.theory.arrays import Complexes, Floats, checked
from labctl.analysis.theory.grid import Grid

_LARGEST_KEPT_KERNEL = 1024  # nodes


def xi(wavelengths: ArrayLike, lo_sine: ArrayLike) -> Floats:
    """The paper's correlation factor of one cell that is this many wavelengths long."""
    from scipy.special import sici

    length, sine = checked("wavelengths", wavelengths, least=0), checked("lo_sine", lo_sine)
    edges = (length * (1 - sine), length * (1 + sine))
    terms = (sici(math.tau * edge)[0] - np.sin(math.pi * edge) * np.sinc(edge) for edge in edges)
    return np.asarray(length / math.tau * sum(terms))


def array_xi(segment: float, pitch: float, segments: int, lo_sine: float) -> float:
    """xi of an even array, lengths in wavelengths, with the correlation between its segments."""
    steps = np.arange(1, segments)
    apart = pitch * steps
    # Two segments correlate as the second difference of xi at their distance.
    pairs = xi(apart + segment, lo_sine) + xi(np.abs(apart - segment), lo_sine) - 2 * xi(apart, lo_sine)
    return float(segments * xi(segment, lo_sine) + (segments - steps) @ pairs)


def collected(grid: Grid, wavelength: float, weight: Complexes, *, correlated: bool) -> float:
    """The double integral of weight(z) conj(weight(z')) sinc(2 (z - z') / wavelength)."""
    values = (weight * grid.weights).ravel()
    parts = np.stack([values.real, values.imag], axis=1)
    if values.size <= _LARGEST_KEPT_KERNEL:
        return float(np.vdot(parts, _whole_kernel(grid, wavelength, correlated) @ parts))
    pieces = grid.pieces(values.size)
    return float(sum(np.vdot(parts[p], _kernel(grid, wavelength, correlated, p) @ parts) for p in pieces))


@functools.lru_cache(maxsize=4)
def _whole_kernel(grid: Grid, wavelength: float, correlated: bool) -> Floats:
    return _kernel(grid, wavelength, correlated, slice(None))


def _kernel(grid: Grid, wavelength: float, correlated: bool, rows: slice) -> Floats:
    z = grid.z.ravel()
    kernel = np.sinc(2 * (z[rows, None] - z) / wavelength)
    if not correlated:
        segment = np.arange(z.size) // grid.z.shape[1]
        kernel *= segment[rows, None] == segment
    return kernel

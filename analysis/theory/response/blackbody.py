"""The blackbody radiation that the aperture collects, and its correlation factor xi."""

import functools
import math

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.theory.arrays import Complexes, Floats, checked
from labctl.analysis.theory.grid import Grid

_LARGEST_KEPT_KERNEL = 2**20  # values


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


def collected(
    grid: Grid, wavelength: float, weight: Complexes, *, correlated: bool, physical: bool = False
) -> float:
    """The double integral of weight(z) conj(weight(z')) times the field's covariance over Lambda."""
    values = weight * grid.weights
    segments, nodes = values.shape
    if grid.pitch is not None and 2 * segments * nodes**2 <= _LARGEST_KEPT_KERNEL:
        # Between like segments the kernel depends on their distance alone: a convolution.
        spectrum = np.fft.fft(values, 2 * segments, axis=0)[..., None]
        kernel = _kernel_spectrum(grid, grid.pitch, wavelength, correlated, physical)
        return float(np.vdot(spectrum, kernel @ spectrum).real / (2 * segments))
    z, owner, values = grid.z.ravel(), np.arange(values.size) // nodes, values.ravel()
    parts = np.stack([values.real, values.imag], axis=1)
    total = 0.0
    for rows in grid.pieces(z.size):
        block = _covariance((z[rows, None] - z) / wavelength, physical)
        block *= correlated or owner[rows, None] == owner
        total += float(np.vdot(parts[rows], block @ parts))
    return total


@functools.lru_cache(maxsize=4)
def _kernel_spectrum(
    grid: Grid, pitch: float, wavelength: float, correlated: bool, physical: bool
) -> Complexes:
    segments, first = len(grid.z), grid.z[0]
    steps = np.fft.ifftshift(np.arange(-segments, segments))[:, None, None]
    kernel = _covariance((pitch * steps + first[:, None] - first) / wavelength, physical)
    return np.fft.fft(kernel * (correlated or steps == 0), axis=0)


def _covariance(wavelengths: Floats, physical: bool) -> Floats:
    """The paper's scalar field, or the component across the cell of the true one, which is 8/3 as strong."""
    scalar = np.sinc(2 * wavelengths)
    if not physical:
        return scalar
    from scipy.special import spherical_jn

    return np.asarray(8 / 3 * (scalar - spherical_jn(2, math.tau * np.abs(wavelengths)) / 2))

"""Gauss quadrature over the vapor. Arrays on a grid end in the axes (segment, node)."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from labctl.analysis.errors import InputError
from labctl.analysis.theory.arrays import Floats
from labctl.analysis.theory.receiver import Cell

VALUES_AT_ONCE = 2**18  # callers split their work into pieces of this size, which bounds the memory
_PHASE_PER_PANEL = 12.0  # rad, from the middle of a panel to its edge
_MOST_NODES = 1_000_000


@dataclass(frozen=True, eq=False)
class Grid:
    z: Floats
    weights: Floats
    pitch: float | None  # where each segment repeats the one before it
    running: Floats  # takes a panel's weighted values to the integral up to each of its nodes

    def integral(self, values: NDArray[Any]) -> NDArray[Any]:
        return np.asarray((values * self.weights).sum(axis=(-2, -1)))

    def running_integral(self, values: NDArray[Any]) -> NDArray[Any]:
        """The integral from the probe's entrance to each node."""
        panels = (values * self.weights).reshape(*values.shape[:-2], -1, len(self.running))
        totals = panels.sum(axis=-1, keepdims=True)
        within = (panels.reshape(-1, len(self.running)) @ self.running).reshape(panels.shape)
        return np.asarray((within + np.cumsum(totals, axis=-2) - totals).reshape(values.shape))

    def pieces(self, count: int, values: int = 1) -> Iterator[slice]:
        """Splits `count` cases, each with so many values at every node, into pieces that fit in memory."""
        step = max(1, VALUES_AT_ONCE // (self.z.size * values))
        return (slice(start, start + step) for start in range(0, count, step))


@functools.lru_cache(maxsize=16)
def make_grid(cell: Cell, wavelength: float, refinement: int = 1) -> Grid:
    """Resolves the fastest beat of two waves along the cell, or `refinement` times that."""
    lengths = cell.segment_lengths()[:, None]
    phase = refinement * math.tau * lengths.max() / wavelength
    panels = math.ceil(phase / _PHASE_PER_PANEL)
    # The probe can fade within a cell that is short for the RF, so a cell has 16 nodes at least.
    order = max(math.ceil(phase / panels) + 4, math.ceil(16 / cell.segments))
    if cell.segments * panels * order > _MOST_NODES:
        raise InputError(
            f"The vapor is {cell.length / wavelength:.3g} wavelengths long, too many to integrate over. "
            "Check cell.length and lo.frequency."
        )
    nodes, weights = legendre.leggauss(order)
    places = ((np.arange(panels)[:, None] + (nodes + 1) / 2) / panels - 0.5).ravel()
    to_series = np.linalg.inv(legendre.legvander(nodes, order - 1))
    running = legendre.legvander(nodes, order) @ legendre.legint(to_series, lbnd=-1) / weights
    return Grid(
        z=cell.centres()[:, None] + lengths * places,
        weights=lengths * np.tile(weights, panels) / (2 * panels),
        pitch=None if cell.lengths or cell.offsets else cell.pitch,
        running=running.T,
    )

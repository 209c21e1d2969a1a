"""Splits Gaussian laser beams into rings, each of which crosses the cell as a flat beam of its own."""

import functools
import math
from typing import NamedTuple

import numpy as np

from labctl.analysis.theory.arrays import Floats
from labctl.analysis.theory.receiver import Receiver

_FEWEST_RINGS, _MOST_RINGS = 8, 24


class Rays(NamedTuple):
    shares: Floats  # of the probe's power
    probe: Floats  # Rabi frequencies before the first window
    coupling: Floats


def rays(receiver: Receiver, fewest: int = _FEWEST_RINGS) -> Rays:
    """One ray for a flat probe. It meets a Gaussian coupling beam at half of that beam's peak intensity."""
    probe, coupling = receiver.probe, receiver.coupling
    if probe.diameter is None:
        flat = coupling.rabi / math.sqrt(2) if coupling.diameter else coupling.rabi
        return Rays(np.ones(1), np.array([probe.rabi]), np.array([flat]))
    falloff = (probe.diameter / coupling.diameter) ** 2 if coupling.diameter else 0.0
    # A narrow coupling beam lights only the innermost rings.
    amplitudes, shares = _rings(min(max(fewest, math.ceil(0.75 * fewest * math.sqrt(falloff))), _MOST_RINGS))
    return Rays(shares, probe.rabi * amplitudes, coupling.rabi * amplitudes**falloff)


@functools.cache
def _rings(count: int) -> tuple[Floats, Floats]:
    """Gauss quadrature in the amplitude u over that on the axis. A ring carries the power 2 u du."""
    order = np.arange(count)
    beside = np.sqrt(order * (order + 1))[1:] / (2 * order[1:] + 1)
    jacobi = np.diag(1 / ((2 * order + 1) * (2 * order + 3))) + np.diag(beside, -1)
    nodes, vectors = np.linalg.eigh(jacobi)
    return (nodes + 1) / 2, vectors[0] ** 2

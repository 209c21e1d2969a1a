"""The probe's transmission through vapor and windows, for given RF Rabi frequencies along the cell."""

import math
from collections.abc import Callable

import numpy as np

from labctl.analysis.errors import InputError
from labctl.analysis.theory.arrays import Floats
from labctl.analysis.theory.atoms.attenuation import RELATIVE_STEP, drive_at_entrance, measured_values
from labctl.analysis.theory.atoms.cross_sections import Span, cross_section_by_probe
from labctl.analysis.theory.grid import Grid
from labctl.analysis.theory.receiver import Receiver

_DEPTH_TOLERANCE = 1e-9
_MOST_PASSES = 300


def transmission(receiver: Receiver, grid: Grid, rf: Floats, lo: Floats) -> Floats:
    """The share of the probe's power that leaves the cell. `rf` is the whole field, `lo` the LO's part."""
    if receiver.atoms.model == "measured":
        at_lo, slope = measured_values(receiver)
        # However far the straight line is followed, the vapor does not amplify.
        attenuation = np.maximum(at_lo + slope * (rf - lo), 0) * _density(receiver) / receiver.cell.density
    else:
        attenuation, _, _ = _propagate(receiver, grid, rf)
    return _transmitted(receiver, grid, attenuation)


def operating_point(receiver: Receiver, grid: Grid, lo: Floats) -> tuple[Floats, Floats]:
    """The transmission under the LO alone, and the weight w(z) in s/m.

    A small change dOmega(z) of the RF Rabi frequency multiplies the transmission by 1 - integral of w dOmega.
    """
    if receiver.atoms.model == "measured":
        share = np.broadcast_to(_density(receiver) / receiver.cell.density, lo.shape)
        at_lo, slope = measured_values(receiver)
        return _transmitted(receiver, grid, at_lo * share), slope * share
    attenuation, probe, probe_range = _propagate(receiver, grid, lo)
    passed = _transmitted(receiver, grid, attenuation)
    if not receiver.coupling.rabi:
        return passed, np.zeros_like(lo)
    steps = 1 + RELATIVE_STEP * np.array([-1.0, 1.0]).reshape(2, *[1] * lo.ndim)
    below, above = _medium(receiver, steps * lo, probe_range)(probe)
    weight = (above - below) / (2 * RELATIVE_STEP * np.where(lo > 0, lo, np.inf))
    if receiver.depleted:
        # Power lost at z leaves the vapor behind it less saturated, so that it absorbs more.
        weaker, stronger = _medium(receiver, lo[None], probe_range)(probe * np.sqrt(steps))
        bleaching = (weaker - stronger) / (2 * RELATIVE_STEP)
        weight *= np.exp(grid.integral(bleaching)[..., None, None] - grid.running_integral(bleaching))
    return passed, weight


def _transmitted(receiver: Receiver, grid: Grid, attenuation: Floats) -> Floats:
    windows = receiver.cell.window_transmission ** (2 * receiver.cell.segments)
    return np.asarray(windows * np.exp(-grid.integral(attenuation)))


def _propagate(receiver: Receiver, grid: Grid, rf: Floats) -> tuple[Floats, Floats, Span]:
    """chi and the probe's Rabi frequency at each node, and the range of the latter that the table covers."""
    cell, entering = receiver.cell, receiver.probe.rabi
    if not receiver.depleted:
        probe = np.asarray(entering)
        return _medium(receiver, rf, (entering, entering))(probe), probe, (entering, entering)
    undimmed = entering * cell.window_transmission ** (np.arange(cell.segments)[:, None] + 0.5)
    # A narrow table is quick to build, so a wider one is tried only when the probe fades out of it.
    for floor in (*(entering * math.exp(-width) for width in (0.5, 1, 2, 4)), 0.0):
        medium = _medium(receiver, rf, (floor, entering))
        depth = np.zeros_like(rf)
        for _ in range(_MOST_PASSES):
            probe = np.minimum(undimmed * np.exp(-depth / 2), entering)
            if probe.min() < floor:
                break
            attenuation = medium(probe)
            depth, before = grid.running_integral(attenuation), depth
            if np.abs(depth - before).max() <= _DEPTH_TOLERANCE * (1 + depth.max()):
                return attenuation, probe, (floor, entering)
    raise InputError(
        "The probe dies too abruptly in this vapor to be followed. Lower cell.density or cell.length, "
        "or set atoms.depletion to false."
    )


def _medium(receiver: Receiver, rf: Floats, probe_range: Span) -> Callable[[Floats], Floats]:
    """chi at each node, as a function of the probe's Rabi frequency there."""
    atoms, cell, density = receiver.atoms, receiver.cell, _density(receiver)
    drive = drive_at_entrance(receiver)
    if not cell.temperatures:
        whole = cross_section_by_probe(atoms, drive._replace(rf=rf), cell.temperature, probe_range)
        return lambda probe: density * whole(probe)
    parts = [
        cross_section_by_probe(atoms, drive._replace(rf=rf[..., index, :]), temperature, probe_range)
        for index, temperature in enumerate(cell.temperatures)
    ]

    def by_segment(probe: Floats) -> Floats:
        probe = np.broadcast_arrays(probe, rf)[0]
        return density * np.stack([part(probe[..., index, :]) for index, part in enumerate(parts)], axis=-2)

    return by_segment


def _density(receiver: Receiver) -> Floats:
    return np.array(receiver.cell.densities or [receiver.cell.density])[:, None]

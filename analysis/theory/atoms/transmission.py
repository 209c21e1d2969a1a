"""The probe's transmission through vapor and windows, for given RF Rabi frequencies along the cell.

Arrays inside this file start with an axis for the probe's rays.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from labctl.analysis.errors import InputError
from labctl.analysis.theory.arrays import Floats
from labctl.analysis.theory.atoms.attenuation import (
    RELATIVE_STEP,
    cross_section,
    drive_at_entrance,
    measured_values,
)
from labctl.analysis.theory.atoms.beams import rays
from labctl.analysis.theory.atoms.cross_sections import EXACT, RESPONSES, RINGS, Precision, Quantity, by_probe
from labctl.analysis.theory.atoms.doppler import Numbers
from labctl.analysis.theory.atoms.master_equation import Drive
from labctl.analysis.theory.grid import Grid
from labctl.analysis.theory.receiver import Atoms, Cell, Receiver

_SETTLED = {EXACT: 1e-9, RINGS: 1e-7}  # of the optical depth
_SECANT_PASSES, _MOST_PASSES = 12, 300
_SLOW = 10.0  # Hz: steady for the atoms, and far quicker to solve for than zero
_FADINGS = (0.5, 1, 2, 3, 4, 6, math.inf)  # of the probe's amplitude, in nepers


def transmission(receiver: Receiver, grid: Grid, rf: Floats, lo: Floats) -> Floats:
    """The share of the probe's power that leaves the cell. `rf` is the whole field, `lo` the LO's part."""
    if receiver.atoms.model != "measured":
        return OperatingPoint(receiver, grid, rf).passed
    at_lo, slope = measured_values(receiver)
    # However far the straight line is followed, the vapor does not amplify.
    attenuation = np.maximum(at_lo + slope * (rf - lo), 0) * _density(receiver) / receiver.cell.density
    return _transmitted(receiver, grid, attenuation)


def operating_point(receiver: Receiver, grid: Grid, lo: Floats) -> tuple[Floats, Numbers]:
    """`OperatingPoint`'s transmission and weight."""
    point = OperatingPoint(receiver, grid, lo)
    return point.passed, point.weight


def values_per_node(receiver: Receiver) -> int:
    """How much more memory `OperatingPoint` takes than for flat beams and atoms that do not lag."""
    return len(rays(receiver).shares) * (8 if receiver.lagging else 1)


class OperatingPoint:
    """The vapor under the RF Rabi frequencies `lo`, and its response to small changes."""

    def __init__(self, receiver: Receiver, grid: Grid, lo: Floats) -> None:
        self.grid, self._receiver, self._lo = grid, receiver, lo
        self._measured = receiver.atoms.model == "measured"
        if self._measured:
            share = _density(receiver) / receiver.cell.density * np.ones_like(lo)
            shares, attenuation = np.ones(1), measured_values(receiver)[0] * share[None]
        else:
            attenuation, self._probe, self._fading = _propagate(receiver, grid, lo)
            shares = rays(receiver).shares
        by_ray = shares.reshape(-1, *[1] * (lo.ndim - 2)) * _transmitted(receiver, grid, attenuation)
        self.passed: Floats = np.asarray(by_ray.sum(axis=0))
        self._light = np.where(self.passed > 0, by_ray / np.where(self.passed > 0, self.passed, 1), 1)

    @functools.cached_property
    def weight(self) -> Numbers:
        """w(z) in s/m: a signal dOmega(z) multiplies the transmission by 1 - the integral of w dOmega.

        Where the atoms lag, it is complex, and holds at the beat frequency.
        """
        receiver = self._receiver
        if not (receiver.lagging and receiver.coupling.rabi and self._lo.any()):
            return self.steady_weight
        return self._over_rays(self._responses[0])

    @functools.cached_property
    def steady_weight(self) -> Floats:
        receiver, lo = self._receiver, self._lo
        if self._measured:
            return (
                measured_values(receiver)[1] * _density(receiver) / receiver.cell.density * np.ones_like(lo)
            )
        if not receiver.coupling.rabi:
            return np.zeros_like(lo)
        steps, probe = (
            1 + RELATIVE_STEP * np.array([-1.0, 1.0]).reshape(2, *[1] * lo.ndim),
            self._probe[:, None],
        )
        below, above = _medium(receiver, steps * lo, self._fading)(probe)[0].swapaxes(0, 1)
        weight = (above - below) / (2 * RELATIVE_STEP * np.where(lo > 0, lo, np.inf))
        if receiver.depleted:
            ends = _medium(receiver, lo[None], self._fading)(probe * np.sqrt(steps))[0]
            weight *= self._gain_behind((ends[:, 0] - ends[:, 1]) / (2 * RELATIVE_STEP))
        return self._over_rays(weight)

    @functools.cached_property
    def laser_noise(self) -> Floats:
        """The one-sided density of the transmission's noise, in 1/Hz, from both lasers."""
        receiver = self._receiver
        probe, coupling = receiver.probe, receiver.coupling
        if self._measured or not (probe.linewidth or coupling.linewidth or probe.intensity_noise):
            return probe.intensity_noise * self.passed**2
        _, bleaching, *by_detuning = self._responses
        # The vapor passes more of a stronger probe, so it amplifies the probe's own noise.
        gain = (self._light * np.exp(self.grid.integral(bleaching))).sum(axis=0)
        relative = probe.intensity_noise * np.abs(gain) ** 2
        for beam, weight in zip((probe, coupling), by_detuning, strict=True):
            by_hertz = math.tau * self.grid.integral(self._over_rays(weight))
            relative = relative + np.abs(by_hertz) ** 2 * beam.linewidth / math.pi
        return np.asarray(relative * self.passed**2)

    @functools.cached_property
    def _responses(self) -> tuple[Numbers, ...]:
        """The weight of the signal, the bleaching, and the weights of the two lasers' detunings."""
        receiver = self._receiver
        frequency = receiver.beat_frequency if receiver.lagging else _SLOW
        signal, by_rabi, *by_detuning = _medium(receiver, self._lo, self._fading, frequency)(self._probe)
        bleaching = -by_rabi * self._probe / 2 * receiver.depleted
        gain = self._gain_behind(bleaching)
        return signal * gain, bleaching, *(weight * gain for weight in by_detuning)

    def _gain_behind(self, bleaching: Numbers) -> Numbers:
        """Power lost at z leaves the vapor behind it less saturated, so that it absorbs more.

        `bleaching` is -d(chi) / d(log power).
        """
        whole = self.grid.integral(bleaching)[..., None, None]
        return np.asarray(np.exp(whole - self.grid.running_integral(bleaching)))

    def _over_rays(self, weight: Numbers) -> Numbers:
        """Each ray counts with the light that it brings to the detector."""
        return np.asarray((self._light[..., None, None] * weight).sum(axis=0))


def _transmitted(receiver: Receiver, grid: Grid, attenuation: Floats) -> Floats:
    windows = receiver.cell.window_transmission ** (2 * receiver.cell.segments)
    return np.asarray(windows * np.exp(-grid.integral(attenuation)))


def _propagate(receiver: Receiver, grid: Grid, rf: Floats) -> tuple[Floats, Floats, float]:
    """chi and the probe's Rabi frequency at each node, and the fading of the latter that the table covers."""
    cell, entering = receiver.cell, rays(receiver).probe.reshape(-1, *[1] * rf.ndim)
    if not receiver.depleted:
        return _medium(receiver, rf, 0.0)(entering)[0], entering, 0.0
    undimmed = entering * cell.window_transmission ** (np.arange(cell.segments)[:, None] + 0.5)
    # A narrow table is quick to build, so a wider one is tried only when the probe fades out of it.
    likely = _likely_fading(receiver.atoms, cell, float(entering.min()), receiver.probe.detuning)
    for fading in (fading for fading in _FADINGS if fading >= likely):
        medium, floor = _medium(receiver, rf, fading), entering * math.exp(-fading)
        depth = before = earlier = np.zeros((len(entering), *rf.shape))
        for passes in range(_MOST_PASSES):
            probe = np.minimum(undimmed * np.exp(-depth / 2), entering)
            if passes > _SECANT_PASSES and (probe < floor).any():
                break
            attenuation = medium(np.maximum(probe, floor))[0]
            step = grid.running_integral(attenuation) - depth
            if np.abs(step).max() <= _SETTLED[_precision(receiver)] * (1 + depth.max()):
                if (probe < floor).any():
                    break
                return attenuation, probe, fading
            if 0 < passes < _SECANT_PASSES:
                step = _newton_step(grid, step, attenuation - earlier, depth - before)
            elif passes == _SECANT_PASSES:  # start again with plain steps, which are slow but sure
                step = -depth
            depth, before, earlier = np.maximum(depth + step, 0), depth, attenuation
    raise InputError(
        "The probe dies too abruptly in this vapor to be followed. Lower cell.density or cell.length, "
        "or set atoms.depletion to false."
    )


def _newton_step(grid: Grid, residual: Floats, more_attenuation: Floats, more_depth: Floats) -> Floats:
    """Solves for the depth's change, with d(chi) / d(depth) at each node from the last two passes."""
    rate = more_attenuation / np.where(np.abs(more_depth) > 1e-13, more_depth, np.inf)
    growth = np.exp(np.clip(grid.running_integral(rate), -3, 3))
    return np.asarray(residual + growth * grid.running_integral(rate * residual / growth))


@functools.lru_cache(maxsize=16)
def _likely_fading(atoms: Atoms, cell: Cell, probe: float, detuning: float) -> float:
    """That of a probe that meets the entrance's attenuation, with no EIT, all along the cell."""
    if atoms.model == "paper":  # their EIT is complete
        return 0.0
    section = cross_section(atoms, Drive(probe, 0.0, 0.0, detuning), cell.temperature)
    return float(section * cell.density * cell.length / 2)


def _medium(
    receiver: Receiver, rf: Floats, fading: float, frequency: float | None = None
) -> Callable[[Floats], Numbers]:
    """chi at each node, or its responses at `frequency`, against the probe's Rabi frequency there."""
    cell, density, (_, entering, coupling) = receiver.cell, _density(receiver), rays(receiver)
    drive = drive_at_entrance(receiver)._replace(probe=entering, coupling=coupling)
    precision = _precision(receiver) if frequency is None else RESPONSES

    def part(temperature: float, rf: Floats) -> Callable[[Floats], Numbers]:
        quantity = Quantity(receiver.atoms, temperature, precision, frequency)
        return by_probe(quantity, drive._replace(rf=rf), entering * math.exp(-fading))

    if not cell.temperatures:
        whole = part(cell.temperature, rf)
        return lambda probe: density * whole(probe)
    parts = [part(temperature, rf[..., index, :]) for index, temperature in enumerate(cell.temperatures)]

    def by_segment(probe: Floats) -> Numbers:
        probe = np.broadcast_arrays(probe, rf)[0]
        values = [part(probe[..., index, :]) for index, part in enumerate(parts)]
        return np.asarray(density * np.stack(values, axis=-2))

    return by_segment


def _precision(receiver: Receiver) -> Precision:
    return EXACT if receiver.probe.diameter is None else RINGS


def _density(receiver: Receiver) -> Floats:
    return np.array(receiver.cell.densities or [receiver.cell.density])[:, None]

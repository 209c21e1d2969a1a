"""The linear model of the FFT bins around a tone.

A tone's transform is known in closed form, so after one FFT the cost does not depend on the record's length,
and noise far from the tone has no effect. Frequencies are in cycles per record. Time is counted from the
middle of the record, which splits the fit in two real ones: the first axis of each array is (even, odd).
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labctl.analysis.demodulation.noise_colour import WHITE, Colour, Floats

NOISE_BINS = 101
OUTLIER = 16.0  # power over the local mean: noise gets there in one bin of ten million
NUDGE = 1e-5  # of a bin, for derivatives by frequency


class Model(NamedTuple):
    """The terms fitted to the bins `first` to `last` of a record of `size` samples."""

    size: int
    first: int
    last: int
    cycles: float
    harmonics: int = 0  # how many, from the second up
    background: bool = False  # drift, and leakage from beyond these bins
    wander: bool = False  # the tone's amplitude and phase change along the record
    spurs: tuple[float, ...] = ()
    colour: Colour = WHITE

    @property
    def bins(self) -> Floats:
        return np.arange(self.first, self.last + 1.0)

    @property
    def tones(self) -> Floats:
        """The tone, its harmonics and the spurs, in the order of the first columns of the design."""
        return np.array([*(self.cycles * order for order in range(1, self.harmonics + 2)), *self.spurs])


class Design(NamedTuple):
    weight: Floats  # makes the noise of each bin equal to that at the tone
    basis: Floats  # orthonormal, and spans the weighted columns
    unmix: Floats  # from coefficients of `basis` to those of the columns


@dataclass(frozen=True)
class Solution:
    model: Model
    design: Design
    coefficients: Floats  # of cosine and sine, for each column
    residual: Floats
    squares: float  # sum over the residual, never below rounding
    freedom: int

    @property
    def variance(self) -> float:
        """Of the even or odd part of a bin at the tone."""
        return self.squares / self.freedom

    @property
    def sigma(self) -> float:
        """Of one quadrature of the tone."""
        return math.sqrt(self.variance * float((self.design.unmix[:, 0] ** 2).sum()) / 2)

    @property
    def deviance(self) -> float:
        """Minus twice the log of the restricted likelihood, which ranks colours for the same terms."""
        weight, _, unmix = self.design
        volume = 2 * np.log(weight).sum() + np.log(np.abs(unmix.diagonal(axis1=1, axis2=2))).sum()
        return self.freedom * math.log(self.squares) - 2 * float(volume)

    def noise(self) -> tuple[Floats, Floats]:
        """The bins in which the fit leaves enough to judge the noise, and its weighted power in each."""
        share = 2 - (self.design.basis**2).sum(axis=(0, 2))
        usable = share > 0.2
        power = (self.residual**2).sum(axis=0)[usable] / share[usable]
        return self.model.bins[usable], power + self.variance * 1e-9


def transform(size: int, bins: Floats, cycles: Floats) -> Floats:
    """The bins of a unit cosine and a unit sine at each of `cycles`: shape (2, bins, cycles)."""
    # The tiny offset stands in for the limit of sin(x) / sin(x / size) at 0.
    angle = np.pi * np.array([cycles - bins[:, None], cycles + bins[:, None]]) + 1e-30
    direct, image = np.sin(angle) / (2 * np.sin(angle / size))
    return np.array([direct + image, direct - image])


def _background(model: Model) -> Floats:
    bins, columns = model.bins, []
    if model.first < 1000:  # further up, drift looks like any other leakage
        angle = np.pi * bins / model.size
        ramp = 1 / np.sin(angle)
        columns.append([ramp**2 * np.cos(angle), ramp])
    if model.size > 2 * NOISE_BINS + 2:  # else no bin lies beyond
        position = (bins - model.cycles) / NOISE_BINS
        columns += [[position**power] * 2 for power in range(3)]
    return np.asarray(np.moveaxis(np.array(columns), 0, 2) * (1 - 2 * (bins % 2))[:, None])


@functools.lru_cache(maxsize=32)
def design_for(model: Model) -> Design:
    bins = model.bins
    columns = [transform(model.size, bins, model.tones)]
    if model.wander:
        columns.append(transform(model.size, bins, np.array([model.cycles + NUDGE])) - columns[0][..., :1])
    if model.background:
        columns.append(_background(model))
    weight = np.exp((model.colour.log_density(model.cycles) - model.colour.log_density(bins)) / 2)
    basis, triangle = np.linalg.qr(np.concatenate(columns, axis=2) * weight[:, None])
    return Design(weight, basis, np.linalg.inv(triangle))


def frequency_slopes(solution: Solution) -> tuple[Floats, Floats]:
    """How the fit changes with the tone's frequency and each spur's: along the basis, and across it."""
    model, (weight, basis, unmix) = solution.model, solution.design
    tones, orders = model.tones, model.harmonics + 1
    shapes = transform(model.size, model.bins, np.concatenate([tones + NUDGE, tones]))
    coefficients = solution.coefficients[:, : tones.size]
    slopes = (shapes[..., : tones.size] - shapes[..., tones.size :]) * coefficients[:, None]
    slopes *= weight[:, None] / NUDGE
    if model.harmonics:
        # Harmonics move with the tone, but one that is only noise would claim to know the frequency.
        noise = solution.variance * (unmix[:, :orders] ** 2).sum(axis=(0, 2))
        counts = (coefficients[:, :orders] ** 2).sum(axis=0) > OUTLIER * noise
        counts[0] = True
        together = slopes[..., :orders] @ (np.arange(1, orders + 1) * counts)
        slopes = np.concatenate([together[..., None], slopes[..., orders:]], axis=2)
    along = basis.mT @ slopes
    return along, slopes - basis @ along

"""Noise distributions for the likelihood. Each takes the model's power and the log of the noise level."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from labctl.analysis.fitting.model.readings import Mask, Readings
from labctl.analysis.theory.arrays import Floats

_TINY = 1e-12
_TAIL_DEGREES = 3
_ASYMPTOTIC_FROM = 15.0  # from here, three terms of Debye's series give 4 digits and more


class Terms(NamedTuple):
    """Each reading's negative log density as an amplitude, its slopes, and their Fisher information."""

    cost: Floats
    by_power: Floats
    by_noise: Floats
    power_power: Floats
    power_noise: Floats
    noise_noise: Floats


class Moments(NamedTuple):
    """Readings on the scale where their law is nearest to Gaussian, and what is expected of them there."""

    observed: Floats
    mean: Floats
    noise: Floats  # the variance from noise
    gain: Floats  # takes a scatter of the noise-free power to this scale


class NoiseLaw(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def log_sigma(self) -> Floats | float:
        """The readings' own uncertainties, which the fitted noise multiplies."""

    def terms(self, power: Floats, log_noise: Floats) -> Terms: ...

    def residuals(self, power: Floats, log_noise: Floats) -> Floats:
        """Residuals that are standard normal where the model holds."""

    def floor(self, log_noise: Floats) -> Floats:
        """The power that noise adds to a reading, on average."""

    def amplitude_sigma(self, power: Floats, log_noise: Floats) -> Floats:
        """The error bar of a reading that is shown as an amplitude."""

    def moments(self, used: Mask, power: Floats, spread: Floats, log_noise: Floats) -> Moments:
        """For the `used` readings, where the noise-free power itself scatters with the variance `spread`."""


@dataclass(frozen=True, eq=False)
class Rice:
    """Magnitudes of signal plus complex noise, `averages` of them averaged in power (noncentral chi)."""

    amplitude: Floats
    averages: Floats | float
    log_sigma: Floats | float

    @property
    def name(self) -> str:
        averages = float(np.mean(self.averages))
        if averages < 1:
            return "Gaussian in amplitude"
        return "Rice" if averages == 1 else f"Rice, {averages:.0f} captures averaged"

    def terms(self, power: Floats, log_noise: Floats) -> Terms:
        count, read, signal = self.averages, self.amplitude, np.sqrt(power)
        precision = np.exp(-2 * log_noise)
        argument = np.maximum(read * signal * precision, _TINY)
        if np.all(count == 1):
            bessel = special.i0e(argument)
            log_bessel, ratio = np.log(bessel), special.i1e(argument) / bessel
        else:
            log_bessel = _log_bessel(count - 1, argument)
            ratio = argument * np.exp(_log_bessel(count, argument) - log_bessel)
        miss = (read - signal) ** 2 * precision
        constant = (2 * count - 1) * np.log(np.maximum(read, _TINY))
        # The information in the mean and variance of the squared reading: nearly all that there is.
        total = power + count / precision
        share = power / total
        return Terms(
            cost=2 * count * log_noise + miss / 2 - log_bessel - constant,
            by_power=(1 - read**2 * precision * ratio / argument) * precision / 2,
            by_noise=2 * count - miss - 2 * argument * (1 - ratio),
            power_power=precision / (4 * total),
            power_noise=count / total,
            noise_noise=4 * count * (1 - share) + 2 * share**2,
        )

    def residuals(self, power: Floats, log_noise: Floats) -> Floats:
        # Sankaran's power transform of a noncentral chi-square.
        precision = np.exp(-2 * log_noise)
        degrees, shift = 2 * self.averages, power * precision
        mean, half_variance = degrees + shift, degrees + 2 * shift
        h = 1 - 2 * mean * (degrees + 3 * shift) / (3 * half_variance**2)
        p = half_variance / mean**2
        skew = (h - 1) * (1 - 3 * h) * p / 2
        centre = 1 + h * p * (h - 1 - (2 - h) * skew)
        transformed = (self.amplitude**2 * precision / mean) ** h
        return np.asarray((transformed - centre) / (h * np.sqrt(2 * p) * (1 + skew)))

    def floor(self, log_noise: Floats) -> Floats:
        return np.asarray(2 * self.averages * np.exp(2 * log_noise))

    def amplitude_sigma(self, power: Floats, log_noise: Floats) -> Floats:
        return np.asarray(np.exp(log_noise))

    def moments(self, used: Mask, power: Floats, spread: Floats, log_noise: Floats) -> Moments:
        count = self.averages if np.ndim(self.averages) == 0 else np.asarray(self.averages)[used]
        variance = np.exp(2 * log_noise)
        square, from_noise = power + 2 * count * variance, 4 * variance * (power + count * variance)
        total = from_noise + spread
        lost = _share_in_scatter(np.maximum(square**2 / total, 0.5), rice=bool(np.all(count == 1)))
        gain = np.sqrt(square * lost / total)
        return Moments(self.amplitude[used], np.sqrt(square * (1 - lost)), gain**2 * from_noise, gain)


@dataclass(frozen=True, eq=False)
class Gaussian:
    """Noise that adds to the power, as a power meter's does, or to the level in dB."""

    value: Floats  # power, or the log of the amplitude
    logarithmic: bool
    log_sigma: Floats | float

    @property
    def name(self) -> str:
        return "Gaussian in dB" if self.logarithmic else "Gaussian in power"

    def terms(self, power: Floats, log_noise: Floats) -> Terms:
        miss = self.residuals(power, log_noise)
        slope = np.exp(-log_noise) / (2 * (power + _TINY) if self.logarithmic else 1)
        constant = self.value if self.logarithmic else -np.log(4 * np.maximum(self.value, _TINY)) / 2
        zero = np.zeros_like(miss)
        return Terms(
            log_noise + miss**2 / 2 + constant + math.log(math.tau) / 2,
            -miss * slope,
            1 - miss**2,
            slope**2,
            zero,
            zero + 2,
        )

    def residuals(self, power: Floats, log_noise: Floats) -> Floats:
        expected = np.log(power + _TINY) / 2 if self.logarithmic else power
        return np.asarray((self.value - expected) * np.exp(-log_noise))

    def floor(self, log_noise: Floats) -> Floats:
        return np.zeros_like(log_noise)

    def amplitude_sigma(self, power: Floats, log_noise: Floats) -> Floats:
        noise, amplitude = np.exp(log_noise), np.sqrt(power)
        return np.asarray(noise * amplitude if self.logarithmic else np.sqrt(power + noise) - amplitude)

    def moments(self, used: Mask, power: Floats, spread: Floats, log_noise: Floats) -> Moments:
        noise = np.exp(2 * log_noise)
        if not self.logarithmic:
            return Moments(self.value[used], power, noise, np.ones_like(power))
        power = power + _TINY  # taken to have a gamma distribution
        relative = np.minimum(spread / power**2, 2.0)
        mean = (np.log(power) - relative / 2 - relative**2 / 12) / 2
        return Moments(
            self.value[used], mean, noise, np.sqrt(1 + relative / 2 + relative**2 / 6) / (2 * power)
        )


@dataclass(frozen=True, eq=False)
class HeavyTailed:
    """Student's t distribution about the amplitude: fast, and robust to outliers. For the search only."""

    amplitude: Floats
    log_sigma: Floats | float
    name = "Student"

    def terms(self, power: Floats, log_noise: Floats) -> Terms:
        noise = np.exp(log_noise)
        expected = np.sqrt(power + noise**2)
        miss = (self.amplitude - expected) / noise
        spread = _TAIL_DEGREES + miss**2
        weight = (_TAIL_DEGREES + 1) / spread
        by_power, by_noise, pull = 0.5 / (expected * noise), noise / expected, weight * miss
        return Terms(
            cost=log_noise + (_TAIL_DEGREES + 1) / 2 * np.log(spread),
            by_power=-pull * by_power,
            by_noise=1 - pull * (miss + by_noise),
            power_power=0.8 * weight * by_power**2,
            power_noise=0.8 * weight * by_power * by_noise,
            noise_noise=0.8 * weight * by_noise**2 + 1,
        )

    def residuals(self, power: Floats, log_noise: Floats) -> Floats:
        return np.asarray((self.amplitude - np.sqrt(power + self.floor(log_noise))) * np.exp(-log_noise))

    def floor(self, log_noise: Floats) -> Floats:
        return np.asarray(np.exp(2 * log_noise))

    def amplitude_sigma(self, power: Floats, log_noise: Floats) -> Floats:
        return np.asarray(np.exp(log_noise))

    def moments(self, used: Mask, power: Floats, spread: Floats, log_noise: Floats) -> Moments:
        return Rice(self.amplitude, 1.0, self.log_sigma).moments(used, power, spread, log_noise)


def law_for(readings: Readings) -> NoiseLaw:
    """Return the default noise model for this kind of data. The fit may later choose another."""
    log_sigma = 0.0 if readings.sigma is None else np.log(readings.sigma)
    negative = bool((readings.value < 0).any())
    if readings.quantity == "db" and readings.sigma is not None:
        return Gaussian(np.log(np.maximum(readings.value, _TINY)), True, log_sigma)
    if readings.quantity == "power" and (negative or readings.sigma is not None):
        return Gaussian(readings.value, False, log_sigma)
    # A signed amplitude has one quadrature of noise: half of what one capture has.
    averages = 0.5 if negative else 1.0 if readings.averages is None else readings.averages
    return Rice(readings.amplitude, averages, log_sigma)


def _share_in_scatter(shape: Floats, *, rice: bool) -> Floats:
    """A magnitude's variance over its mean square. `shape` is that square's mean^2 over its variance.

    This is exact for Rice's distribution, and else Nakagami's approximation.
    """
    log_ratio = (
        -1 / (8 * (shape + 1)) + 1 / (192 * (shape + 1) ** 3) + np.log1p(-0.25 / (shape + 0.5) ** 2) / 2
    )
    share = -np.expm1(2 * log_ratio)
    if rice and (near := (shape > 1) & (shape < 1e4)).any():
        coherent = np.sqrt(1 - 1 / shape[near])
        half = coherent / (2 * (1 - coherent))
        laguerre = (1 + 2 * half) * special.i0e(half) + 2 * half * special.i1e(half)
        share[near] = 1 - math.pi / 4 * (1 - coherent) * laguerre**2
    return np.asarray(share)


def _log_bessel(order: Floats | float, argument: Floats) -> Floats:
    """log(I(order, z) exp(-z) / z^order), which neither overflows nor underflows at any order."""
    radius = np.hypot(order, argument)
    small = radius < _ASYMPTOTIC_FROM
    radius = np.maximum(radius, _ASYMPTOTIC_FROM)
    t = (order / radius) ** 2
    series = 1 + (3 - 5 * t) / (24 * radius) + (81 - t * (462 - 385 * t)) / (1152 * radius**2)
    result = order**2 / (radius + argument) - order * np.log(order + radius)
    result += np.log(series / np.sqrt(math.tau * radius))
    if small.any():
        orders, arguments = np.broadcast_to(order, small.shape)[small], argument[small]
        result[small] = np.log(special.ive(orders, arguments)) - orders * np.log(arguments)
    return np.asarray(result)

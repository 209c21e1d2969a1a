"""Finds a tone in a waveform, and measures its amplitude, phase and noise."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from labctl.analysis.demodulation.noise_colour import LOG_VARIANCE
from labctl.analysis.demodulation.overtones import is_overtone
from labctl.analysis.demodulation.tone_fit import RESOLVED, Neighbourhood, interpolate_peak
from labctl.analysis.demodulation.tone_model import Solution, frequency_slopes, transform
from labctl.analysis.errors import InputError
from labctl.analysis.theory.arrays import as_float

__all__ = ["Tone", "demodulate", "find_tone"]

FEWEST_SAMPLES = 8
FEWEST_PERIODS = 0.9
REPEATS = 1.8  # periods from which a record shows that its waveform repeats
FALSE_ALARMS = 5e-7  # half of what is promised, as the choice of a model adds a few
CLEAR = 4.0  # amplitude over sigma that noise reaches at a given frequency once in 3,000 records
MOST_CANDIDATES = 12
FLOOR_BINS = 64
COMB = 4  # the tone and as many harmonics as count towards finding it


@dataclass(frozen=True)
class Tone:
    """One tone in a waveform: dc + amplitude cos(2 pi frequency t + phase), with t = 0 at the first sample.

    Parameters
    ----------
    frequency : float
        In Hz.
    amplitude : float
        The peak value, in V.
    phase : float
        In radians.
    sigma : float
        The standard deviation of one quadrature, in V. The SNR is amplitude^2 / sigma^2.
    dc : float
        The DC level, in V.
    frequency_sigma : float, optional
        The standard error of a fitted frequency, in Hz. None where the frequency was given.

    Examples
    --------
    >>> from labctl.devices import Tone
    >>> tone = Tone(frequency=100e3, amplitude=2e-3, phase=0.0, sigma=1e-4, dc=1.0)
    >>> round((tone.amplitude / tone.sigma) ** 2)
    400
    """

    frequency: float
    amplitude: float  # peak
    phase: float
    sigma: float  # the noise of one quadrature: SNR = amplitude^2 / sigma^2
    dc: float
    frequency_sigma: float | None = None  # None where the frequency was given


def demodulate(samples: ArrayLike, interval: float, frequency: float) -> Tone:
    """The tone at `frequency` in samples `interval` seconds apart. They need not hold whole periods."""
    record, frequency = _Record(samples, interval), as_float("frequency", frequency)
    cycles = frequency * record.duration
    if not cycles >= FEWEST_PERIODS:
        raise InputError(
            f"A record of {record.duration:g} s holds less than one period of {frequency:g} Hz. "
            f"Record for longer, or give a frequency of at least {1 / record.duration:g} Hz."
        )
    if cycles > record.size / 2 - 0.5:
        raise InputError(
            f"{frequency:g} Hz is not below half the sample rate of {1 / interval:g} Hz. "
            "Sample faster, or give a lower frequency."
        )
    return record.tone(record.around(cycles).explain(free=False), frequency)


def find_tone(samples: ArrayLike, interval: float, band: tuple[float, float] | None = None) -> Tone | None:
    """The strongest tone between the two frequencies of `band`, or None if none stands out of the noise.

    The threshold is set for one false tone in a million records of white noise. Noise that rises towards
    zero frequency passes more often, as a tone of a few periods. Where the record is too short to show a
    fundamental's frequency, the result is None and not one of its harmonics.
    """
    record = _Record(samples, interval)
    low, high = (0.0, math.inf) if band is None else map(float, band)
    if not low <= high:
        raise InputError(f"The band from {low:g} to {high:g} Hz is empty. Give the lower frequency first.")
    low, high = max(low * record.duration, FEWEST_PERIODS), min(high * record.duration, record.size / 2 - 0.5)
    if low > high:
        return None
    best = None
    for peak, height in record.peaks(low, high):
        # Between two bins a tone shows at 2 / pi of its amplitude, so a lower peak may be the stronger tone.
        if best and height * math.pi / 2 < best.amplitude:
            break
        tone = record.examine(peak, low, high)
        if tone and (not best or tone.amplitude > best.amplitude):
            best = tone
    if best and is_overtone(record.samples, best.frequency * record.duration, low - 0.5):
        return None
    return best


class _Record:
    def __init__(self, samples: ArrayLike, interval: float) -> None:
        values, interval = np.asarray(samples, dtype=np.float64), as_float("interval", interval)
        if values.ndim != 1 or values.size < FEWEST_SAMPLES:
            raise InputError(
                f"A waveform is a row of at least {FEWEST_SAMPLES} samples, not of shape {values.shape}."
            )
        if not 1e-100 < interval < 1e100:
            raise InputError(f"The time between samples is {interval:g} s. Give a positive, finite time.")
        largest = max(float(values.max()), -float(values.min()))
        if not largest < 1e100:
            raise InputError("The waveform has samples that are not finite, or beyond 1e100. Remove them.")
        self.samples, self.size, self.duration = values, values.size, values.size * interval
        self.spectrum = np.fft.rfft(values)
        # What arithmetic alone leaves in a bin: the noise of a waveform that has no other.
        self.rounding = 1e-14 * self.size * max(largest, 1e-30)

    def around(self, cycles: float) -> Neighbourhood:
        return Neighbourhood(self.spectrum, self.size, cycles, self.rounding)

    def tone(self, solution: Solution, frequency: float) -> Tone:
        model = solution.model
        cosine, sine = solution.coefficients[:, 0].tolist()
        tones = model.tones
        # Part of a period has a mean of its own.
        leftover = transform(self.size, np.zeros(1), tones)[0, 0] @ solution.coefficients[0, : tones.size]
        phase = math.atan2(-sine, cosine) - math.pi * model.cycles * (1 - 1 / self.size)
        dc = float(self.spectrum[0].real - leftover) / self.size
        return Tone(frequency, math.hypot(cosine, sine), math.remainder(phase, math.tau), solution.sigma, dc)

    def peaks(self, low: float, high: float) -> list[tuple[int, float]]:
        """The bins worth a fit and the amplitudes that they show, highest first."""
        top = (self.size - 1) // 2
        first, last = max(1, math.floor(low)), min(top, math.ceil(high))
        start = max(1, min(first - FLOOR_BINS // 2, top + 1 - FLOOR_BINS))
        bins = self.spectrum[start : min(top, max(last + FLOOR_BINS // 2, FLOOR_BINS)) + 1]
        power, width = np.abs(bins) ** 2, min(FLOOR_BINS, bins.size)
        limit = np.maximum(_noise_floor(power, width), self.rounding**2)
        limit *= math.log((last - first + 1) / FALSE_ALARMS) / 2
        # No crest shows more than twice its power, which rules out most blocks of a long record.
        loud = np.flatnonzero(2 * np.maximum.reduceat(power, np.arange(0, power.size, width)) > limit)
        crests = (width * loud[:, None] + np.arange(width)).ravel()
        crests = crests[(crests >= first - start) & (crests <= last - start)]
        below = np.where(crests > 0, power[crests - 1], 0)
        above = np.where(crests < power.size - 1, power[(crests + 1) % power.size], 0)
        crests = crests[(power[crests] >= below) & (power[crests] > above)]
        # A tone between two bins is in both, with opposite signs.
        shown = power[crests]
        for side in (np.maximum(crests - 1, 0), np.minimum(crests + 1, power.size - 1)):
            shown = np.maximum(shown, np.abs(bins[crests] - bins[side]) ** 2 / 2)
        crests = crests[shown > limit[crests // width]]
        crests = crests[np.argsort(-power[crests])[:MOST_CANDIDATES]]
        return [(start + int(crest), 2 * math.sqrt(power[crest]) / self.size) for crest in crests]

    def examine(self, peak: int, low: float, high: float) -> Tone | None:
        """The tone at a peak, if it lies between `low` and `high` cycles and noise cannot have made it."""
        neighbourhood = self.around(interpolate_peak(self.spectrum, self.size, peak))
        solution = neighbourhood.explain(free=True)
        model, cycles = solution.model, solution.model.cycles
        tone = self.tone(solution, cycles / self.duration)
        if cycles < REPEATS and (model.tones.size > 1 or model.background or model.colour.slope < 0):
            return None  # one period of anything but a clean sine does not tell its frequency
        if _false_alarms(solution, low, high) > FALSE_ALARMS:
            return None
        if cycles < RESOLVED and model.last > 10:
            # Near one period, harmonics that the noise hides would shift the frequency.
            solution = neighbourhood.solve(model._replace(harmonics=2))
        along, across = frequency_slopes(solution)
        spread = math.sqrt(solution.variance / float((across[..., 0] ** 2).sum()))
        margin = min(3 * spread, 0.5)
        if not max(low - margin, FEWEST_PERIODS) <= cycles <= high + margin:
            return None
        # Over few periods the amplitude depends on the frequency, and shares its uncertainty.
        pull = (solution.design.unmix[:, 0] * along[..., 0]).sum(axis=1) @ solution.coefficients[:, 0]
        sigma = math.hypot(tone.sigma, pull / tone.amplitude * spread)
        if tone.amplitude < CLEAR * sigma:
            return None
        return replace(tone, sigma=sigma, frequency_sigma=spread / self.duration)


def _noise_floor(power: NDArray[np.float64], width: int) -> NDArray[np.float64]:
    """The mean power of noise in each block of bins, from its lower quartile. A last part shares one."""
    blocks = power[: power.size // width * width].reshape(-1, width)
    quartiles = [  # in batches, since a copy of a long spectrum costs more than its sorting
        np.partition(blocks[start : start + 1000], width // 4, axis=1)[:, width // 4].copy()
        for start in range(0, len(blocks), 1000)
    ]
    floor: NDArray[np.float64] = np.concatenate([*quartiles, quartiles[-1][-1:][: power.size % width]])
    return floor / math.log(4 / 3)


def _false_alarms(solution: Solution, low: float, high: float) -> float:
    """How often noise looks this much like a tone anywhere between `low` and `high` cycles."""
    model = solution.model
    orders = max(1, min(model.harmonics + 1, COMB, int(high / model.cycles)))
    noise = solution.variance * (solution.design.unmix[:, :orders] ** 2).sum(axis=2)
    snr = (solution.coefficients[:, :orders] ** 2 / noise).sum(axis=0) / 2
    # Half of the allowance is spread evenly over the bins, and half over the octaves.
    by_bins, by_octaves = high - low, model.cycles * math.log(high / low)
    searched = 2 * by_bins * by_octaves / (by_bins + by_octaves) if high > low else 0
    # Rice's count of the independent tries in a continuous search.
    tries = 1 + searched * math.sqrt(math.pi * snr[0] / 3)
    chance = _tail(solution, model.cycles, float(snr[0]), 1)
    if orders > 1 and snr[0] > 10:
        # Over few periods the noise beside the tone is poorly known, and its harmonics speak for it.
        together = _tail(solution, model.cycles * (orders + 1) / 2, float(snr.sum()), orders)
        chance = min(chance, 4 * orders * together)
    return chance * tries


def _tail(solution: Solution, cycles: float, snr: float, tones: int) -> float:
    """The chance that noise gives `tones` tones near `cycles` a summed `snr`: the F distribution's tail."""
    model, half = solution.model, (solution.freedom - 1) / 2
    if model.colour.slope:  # the noise level then rests on a fitted slope too
        axis = model.colour.axis(model.bins) - model.colour.axis(cycles)
        half /= 1 + LOG_VARIANCE * float(axis.mean() ** 2 / axis.var())
    term, total = (1 + snr / half) ** -half, 0.0
    for order in range(tones):
        total += term
        term *= (half + order) / (order + 1) * snr / (snr + half)
    return float(total)

"""Tells whether a tone may be a harmonic of a stronger wave that has too few periods to be found itself."""

import math

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

POINTS = 1024
SLOWEST, FASTEST = 0.55, 5.5  # periods of the fundamental in the record
UNPROVEN = 8.0  # periods of the tone, up to which a stronger bend is enough: one period need not repeat
MOST_PERIODS = 40.0
LONE_ORDER = 7  # the highest harmonic that a wave may have without any below it


def is_overtone(samples: Floats, cycles: float, lowest: float) -> bool:
    """Whether the tone of `cycles` periods may belong to a fundamental of `lowest` periods or more."""
    if cycles > MOST_PERIODS:
        return False
    time, wave = _condensed(samples)
    ramp = np.column_stack([np.ones(time.size), time])
    for order in range(max(2, math.ceil(cycles / FASTEST)), int(cycles / max(SLOWEST, lowest)) + 1):
        tone, slow = _sinusoid(time, cycles), _sinusoid(time, cycles / order)
        terms = np.linalg.lstsq(np.column_stack([tone, slow, ramp[:, 0]]), wave)[0]
        amplitude, swing = math.hypot(*terms[:2]), _size(slow @ terms[2:4])
        # Near two periods, the fit of the tone takes up part of the fundamental.
        if swing < (amplitude / 2 if cycles < 2.5 else amplitude):
            continue
        if cycles <= UNPROVEN:
            straight = np.column_stack([tone, ramp])
            bend = _size(_fitted(np.column_stack([straight, slow]), wave) - _fitted(straight, wave))
            if bend > amplitude / 4:
                return True
            continue
        if order > LONE_ORDER and _lower_harmonics(time, wave, cycles, order) < amplitude / 2:
            continue  # a tone on a clean hum, of which it is a multiple by chance
        # A slow wave that has nothing to do with the tone repeats best at some other period.
        here, *beside = (_mismatch(time, wave, (order + by) / cycles, 1 / cycles) for by in (0, -0.4, 0.4))
        if here < min(*beside, amplitude / 2 + swing / 20):
            return True
    return False


def slow_swing(samples: Floats) -> float:
    """The amplitude of what has less than about two periods in the record, apart from a straight drift."""
    time, wave = _condensed(samples)
    powers = np.vander(2 * time - 1, 8, increasing=True).astype(np.float64)
    return _size(_fitted(powers, wave) - _fitted(powers[:, :2], wave))


def _condensed(samples: Floats) -> tuple[Floats, Floats]:
    """Means over blocks, and their times as fractions of the record."""
    block = max(1, samples.size // POINTS)
    wave = samples[: samples.size // block * block].reshape(-1, block).mean(axis=1)
    return np.arange(wave.size) * (block / samples.size), wave - wave.mean()


def _sinusoid(time: Floats, cycles: float) -> Floats:
    return np.column_stack([np.cos(math.tau * cycles * time), np.sin(math.tau * cycles * time)])


def _fitted(columns: Floats, wave: Floats) -> Floats:
    return np.asarray(columns @ np.linalg.lstsq(columns, wave)[0])


def _size(wave: Floats) -> float:
    """The amplitude of a sine of the same variance."""
    return math.sqrt(2 * wave.var())


def _lower_harmonics(time: Floats, wave: Floats, cycles: float, order: int) -> float:
    """The amplitude of the harmonics between a fundamental and the tone that is its harmonic `order`."""
    slow, ramp = _sinusoid(time, cycles / order), (time - 0.5)[:, None]
    # The ramps let the fundamental lie beside the exact fraction of the tone.
    ends = np.column_stack([np.ones(time.size), _sinusoid(time, cycles), slow, slow * ramp, slow * ramp**2])
    between = [_sinusoid(time, cycles * each / order) for each in range(2, order)]
    return _size(_fitted(np.column_stack([ends, *between]), wave) - _fitted(ends, wave))


def _mismatch(time: Floats, wave: Floats, period: float, smoothing: float) -> float:
    """The rms by which the wave differs from itself one period later, if the record shows enough of that."""
    early = time[time + period <= time[-1]]
    count = max(1, round(smoothing / time[1]))
    if early.size < max(count, time.size / 10):
        return math.inf
    change = np.interp(early + period, time, wave) - wave[: early.size]
    return math.sqrt(np.mean(np.convolve(change, np.ones(count) / count, "valid") ** 2))

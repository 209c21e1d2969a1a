"""What a spectrum analyser's filters and detector make of the photodetector's voltage.

The detector reaches it through a DC block, and gives its volts into 50 ohm. Powers are in milliwatts.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from labctl.sim.bench import SimulatedBench

Floats = NDArray[np.float64]
MILLIWATTS = 10.0  # of a sine of 1 V peak in 50 ohm
NOISE_BANDWIDTH = math.sqrt(math.pi / math.log(16))  # of a Gaussian filter, over its 3 dB width
OWN_NOISE, NOISE_CORNER = 10**-14.8, 100e3  # in 1 Hz at the mixer; it rises as 1/f below the corner
ZERO_LINE = 0.01  # its own oscillator, at the mixer
BLOCK_CORNER, AC_CORNER = 1.6e3, 1e6  # Hz; the outside block, and the analyser's own
LARGEST_STEP = 10.0  # volts; a flash of light this bright comes through the block
SAMPLES_IN_WIDTH, MOST_IN_POINT = 4, 16
SCALES: dict[str, tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]] = {
    "power": (lambda power: power, lambda mean: mean),
    "volts": (np.sqrt, np.square),
    "log": (np.log, np.exp),
}


@dataclass(frozen=True)
class Sweep:
    start: float  # on the bench's clock
    seconds: float
    frequencies: Floats  # of the points
    bandwidth: float
    video_bandwidth: float
    by_fft: bool
    detector: str  # "sample", "highest", "lowest", or the scale in which it averages
    video_scale: str
    loss: float  # from the input to the mixer, as a ratio of powers
    ac_coupled: bool
    highest: float  # the most that the input takes without an overload


def take_trace(bench: SimulatedBench, sweep: Sweep) -> tuple[Floats, bool]:
    """The power at each point, and whether the input was overloaded."""
    points, width = len(sweep.frequencies), sweep.bandwidth
    # The noise is new once the filter has moved on by its width, or has forgotten its input.
    widths = max(float(np.ptp(sweep.frequencies)) / width, 0 if sweep.by_fft else sweep.seconds * width)
    each = min(math.ceil(SAMPLES_IN_WIDTH * widths / points), MOST_IN_POINT)
    place = (np.arange(points * each) + 1) / (points * each)
    tuned = np.interp((np.arange(len(place)) + 1) / each - 1, np.arange(points), sweep.frequencies)

    delay = 1 / (NOISE_BANDWIDTH * width)
    moving = any(stage.moving for stage in bench.stages.values())
    knots = np.linspace(0, 1, 5) if moving else np.array([0.5])
    seen = [bench.detector(sweep.start + float(knot) * sweep.seconds - delay) for knot in knots]
    overloaded = any(
        abs(volts[0]) > LARGEST_STEP or MILLIWATTS * np.abs(volts[1:]).sum() ** 2 > sweep.highest
        for volts, _ in seen
    )

    def passed(frequency: Floats | float) -> Floats:
        squared = np.square(frequency)
        own = squared / (squared + AC_CORNER**2) if sweep.ac_coupled else 1.0
        return np.asarray(own * squared / (squared + BLOCK_CORNER**2))

    density = 4 * MILLIWATTS * np.mean([light[1] for light in seen]) * passed(tuned)
    density += sweep.loss * OWN_NOISE * (1 + NOISE_CORNER / np.maximum(np.abs(tuned), width))
    step = widths / len(place)
    output = np.sqrt(density * NOISE_BANDWIDTH * width) * _filtered_noise(bench.random, len(place), step)
    lines = {0.0: np.full(len(place), math.sqrt(sweep.loss * ZERO_LINE))}
    for order in (1, 2, 3) if bench.beat_frequency else ():
        frequency = order * abs(bench.beat_frequency)
        peaks = np.interp(place, knots, [np.abs(volts[order:][:1]).sum() for volts, _ in seen])
        lines[frequency] = peaks * np.sqrt(MILLIWATTS * passed(frequency))
    for frequency, height in lines.items():
        offset = frequency - tuned
        if np.abs(offset).min() < 5 * width:
            turns = bench.random.random() + np.cumsum(offset) * step / width
            output += height * 4.0 ** -((offset / width) ** 2) * np.exp(1j * math.tau * turns)
    power = np.abs(output) ** 2
    power = power / (1 + (power / (2 * sweep.highest)) ** 8) ** (1 / 8)
    return _detected(_smoothed(power, sweep, step).reshape(points, each), sweep.detector), overloaded


def _filtered_noise(random: np.random.Generator, count: int, step: float) -> NDArray[np.complex128]:
    """Noise of unit power behind a Gaussian filter, sampled every `step` inverse bandwidths."""
    if step < 1e-3:  # nearly constant, and too fine a grid to fill
        coarse = _filtered_noise(random, math.ceil(count * step / 1e-3) + 1, 1e-3)
        return np.asarray(coarse[(np.arange(count) * step / 1e-3).astype(int)])
    size = fft.next_fast_len(count + math.ceil(3 / step))  # so that its end does not wrap round to its start
    shape = 4.0 ** -(np.fft.fftfreq(size, step) ** 2)
    white = random.standard_normal(2 * size).view(np.complex128)
    return np.asarray(
        np.fft.ifft(white * shape / np.linalg.norm(shape), norm="forward")[:count] / math.sqrt(2)
    )


def _smoothed(power: Floats, sweep: Sweep, step: float) -> Floats:
    kept = math.exp(-math.tau * step * sweep.video_bandwidth / sweep.bandwidth)
    if sweep.by_fft or kept < 1e-6:
        return power
    from scipy import signal  # it takes a second to import, and our drivers never smooth

    there, back = SCALES[sweep.video_scale]
    values = there(power)
    return np.asarray(back(signal.lfilter([1 - kept], [1, -kept], values, zi=[kept * values.mean()])[0]))


def _detected(buckets: Floats, detector: str) -> Floats:
    if detector in SCALES:
        there, back = SCALES[detector]
        return np.asarray(back(there(buckets).mean(axis=1)))
    if detector == "sample":
        return buckets[:, -1]
    return np.asarray(buckets.max(axis=1) if detector == "highest" else buckets.min(axis=1))

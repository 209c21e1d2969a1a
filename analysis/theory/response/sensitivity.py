"""The weak-signal SNR, from the aperture integral."""

import math

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.theory.arrays import Floats, checked
from labctl.analysis.theory.receiver import Receiver
from labctl.analysis.theory.response.aperture import background, beat_amplitude
from labctl.analysis.theory.response.closed_forms import PAPER_WINDOW


def snr(receiver: Receiver, window: float = PAPER_WINDOW, signal_angle: ArrayLike | None = None) -> Floats:
    """A^2 T / (2 N) for a weak signal, as a ratio of powers. It is 0 where no light leaves the cell."""
    duration = checked("window", window, above=0)
    amplitude, noise = beat_amplitude(receiver, signal_angle=signal_angle), background(receiver).density
    return np.asarray((amplitude / math.sqrt(2 * noise)) ** 2 * duration if noise else 0 * amplitude)


def decibels(ratio: ArrayLike) -> Floats:
    """Convert a power ratio to dB; 0 gives -inf."""
    with np.errstate(divide="ignore"):
        return np.asarray(10 * np.log10(ratio))

"""Fits the frequency dependence of the noise density in the FFT bins around a tone."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

KNEES = (0.0, 4.0, 12.0, 36.0)  # cycles per record
LOG_VARIANCE = math.pi**2 / 6  # of the log of a noise bin's power


class Colour(NamedTuple):
    """A noise density that is flat below `knee` cycles and goes as frequency to the power `slope` above."""

    slope: float = 0.0
    knee: float = 0.0

    def axis(self, cycles: Floats | float) -> Floats:
        """The coordinate against which the log of the density is a line."""
        return np.asarray(np.log(np.hypot(cycles, self.knee)))

    def log_density(self, cycles: Floats | float) -> Floats:
        return self.slope * self.axis(cycles)


WHITE = Colour()
PINK = Colour(-1.0)


def fit_colour(bins: Floats, log_power: Floats) -> Colour:
    """Fit the simplest noise spectrum that the bins allow, on a log scale so that spurs count little."""
    log_power = log_power - log_power.mean()
    best, most = WHITE, 0.0
    for knee in KNEES if bins[0] < KNEES[-1] else KNEES[:1]:
        axis = Colour(knee=knee).axis(bins)
        axis -= axis.mean()
        slope = float(axis @ log_power / (axis @ axis))
        gain = slope * float(axis @ log_power) / LOG_VARIANCE - (16 if knee else 12)  # in chi-squared
        if gain > most:
            best, most = Colour(min(6.0, max(-6.0, slope)), knee), gain
    return best

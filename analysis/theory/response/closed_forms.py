"""The paper's closed forms for even cells in plane waves: SNR, its limits, and the optima."""

import math
from dataclasses import dataclass
from typing import Literal, Self, get_args

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.errors import InputError, suggest
from labctl.analysis.theory.arrays import Floats, checked
from labctl.analysis.theory.atoms.attenuation import attenuation_and_slope
from labctl.analysis.theory.constants import CHARGE
from labctl.analysis.theory.receiver import Receiver
from labctl.analysis.theory.response.blackbody import array_xi, xi
from labctl.analysis.theory.response.plane_waves import BEAMWIDTH_FACTOR, amplitude_pattern

PAPER_WINDOW = 10e-6  # s
Form = Literal["exact", "short", "long", "blackbody_short", "blackbody_long", "shot"]


@dataclass(frozen=True)
class ClosedForms:
    """The numbers that the paper's formulas share. Lengths and counts of segments broadcast."""

    attenuation: float  # chi
    beta: float  # shot noise, as a field density times an area
    radiance: float  # Lambda
    wavelength: float
    signal_energy: float  # E_s^2 T_s
    window_transmission: float
    lo_sine: float
    signal_sine: float
    correlated: bool

    @classmethod
    def of(cls, receiver: Receiver, window: float = PAPER_WINDOW) -> Self:
        attenuation, slope = attenuation_and_slope(receiver)
        strength = receiver.input_current * (receiver.rabi_per_field * slope) ** 2
        if not strength:
            raise InputError(
                "The atoms do not respond. They need both lasers, the LO, and an atoms.slope that is not 0."
            )
        return cls(
            attenuation=attenuation,
            beta=2 * CHARGE / strength,
            radiance=receiver.radiance,
            wavelength=receiver.wavelength,
            signal_energy=receiver.signal.field**2 * float(checked("window", window, above=0)),
            window_transmission=receiver.cell.window_transmission,
            lo_sine=math.sin(receiver.lo.angle),
            signal_sine=math.sin(receiver.signal.angle),
            correlated=receiver.correlated_noise,
        )

    @property
    def noise_ratio(self) -> float:
        """The paper's BBR-to-PSN strength ratio."""
        return self.radiance * self.wavelength / (2 * self.attenuation * self.beta)

    def atomic_aperture(self, length: ArrayLike) -> Floats:
        """L^2 exp(-chi L), in m^2. It is largest at L = 2 / chi."""
        length = checked("length", length, above=0)
        return np.asarray(length**2 * np.exp(-self.attenuation * length))

    def snr(
        self, length: ArrayLike, segments: ArrayLike = 1, gap: ArrayLike = 0.0, form: Form = "exact"
    ) -> Floats:
        """The SNR as a ratio of powers. Every form but "exact" takes the segments' noise as independent.

        "short" and "long" are for segments much shorter or longer than a wavelength; "blackbody_short" and
        "blackbody_long" also drop the shot noise, and "shot" keeps it alone.
        """
        if form not in get_args(Form):
            raise InputError(f"There is no form {form!r}. {suggest(form, get_args(Form))}")
        length, count = checked("length", length, above=0), checked("segments", segments, least=1)
        gain = amplitude_pattern(self.signal_sine - self.lo_sine, self.wavelength, length, count, gap) ** 2
        if form.endswith("short"):
            area = length**2 / count
            gain = np.where(count == 1, 1.0, gain)  # a short cell has no direction
        elif form.endswith("long"):
            area = length * self.wavelength / 2
        else:
            area = self._noise_area(length, count, np.asarray(gap)) if form == "exact" else np.zeros(())
        signal, blackbody = gain * length**2 * self.signal_energy, area * self.radiance
        if form.startswith("blackbody"):
            return np.asarray(
                signal / checked("The blackbody noise at this cell.temperature", blackbody, above=0)
            )
        passed = self.window_transmission ** (2 * count) * np.exp(-self.attenuation * length)
        return np.asarray(signal * passed / (blackbody * passed + self.beta))

    def best_length(self, beamwidth: float = math.inf) -> float:
        """Of one long cell, whose beam may be `beamwidth` wide in sine. Its two windows count."""
        free = (2 + float(inverse_f(self.noise_ratio * self.window_transmission**2))) / self.attenuation
        if not beamwidth > 0:
            raise InputError(f"beamwidth: {beamwidth:g} is out of range. Give a value above 0.")
        return max(free, BEAMWIDTH_FACTOR * self.wavelength / beamwidth)

    def best_segments(self, length: ArrayLike) -> Floats:
        """For short, independent segments; not rounded. Lossless windows set no limit, so inf."""
        loss, aperture = -2 * math.log(self.window_transmission), self.atomic_aperture(length)
        if not loss:
            return np.full_like(aperture, math.inf)
        return inverse_s(loss * aperture * self.radiance / self.beta) / loss

    def _noise_area(self, length: Floats, count: Floats, gap: Floats) -> Floats:
        segment = length / count / self.wavelength
        if not self.correlated:
            return np.asarray(self.wavelength**2 * count * xi(segment, self.lo_sine))
        if (count % 1).any():
            raise InputError("segments: correlated noise needs whole numbers. Round them.")
        factor = np.vectorize(array_xi)(segment, segment + gap / self.wavelength, count, self.lo_sine)
        return np.asarray(self.wavelength**2 * factor)


def inverse_f(value: ArrayLike) -> Floats:
    """The x for which x exp(x + 2) / (x + 2) = value."""
    value = checked("value", value, least=0)
    target = np.log(np.where(value > 0, value, 1))
    # Newton's method on log x, in which the equation is smooth and rises throughout.
    log_x = np.log(np.logaddexp(0, target - 2 + math.log(2)))
    for _ in range(12):
        x = np.exp(log_x)
        log_x -= (log_x + x + 2 - np.log(x + 2) - target) / (x + 2 / (x + 2))
    return np.where(value > 0, np.exp(log_x), 0)


def inverse_s(value: ArrayLike) -> Floats:
    """The x for which x^2 exp(x) = value."""
    from scipy.special import lambertw

    return np.asarray(2 * lambertw(np.sqrt(checked("value", value, least=0)) / 2).real)

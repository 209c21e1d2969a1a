"""Computes the tone at a lock-in amplifier's input from its recorded X and Y outputs."""

import cmath
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.demodulation.tone import Tone, find_tone

NOISE_BINS = 40  # on each side of the tone


@dataclass(frozen=True, eq=False)
class Baseband:
    """The phase of `volts` advances where the input's frequency is above `reference`."""

    volts: NDArray[np.complex128]  # peak
    interval: float
    reference: float
    time_constant: float
    poles: int

    def tone(self, frequency: float) -> Tone:
        """The mean over the record at `frequency`, with the noise of the bins beside it. `dc` is NaN."""
        return self._fit(frequency)[0]

    def tone_near(self, frequency: float) -> Tone | None:
        """A strong tone within a bin of `frequency`, at its own frequency."""
        width, moved = 1 / (len(self.volts) * self.interval), frequency
        for _ in range(8):
            tone, error = self._fit(moved)
            sigma = math.sqrt(3) / math.pi * width * tone.sigma / tone.amplitude
            if abs(error) < max(sigma, width / 1000):
                return replace(tone, frequency_sigma=sigma) if abs(moved - frequency) <= width else None
            moved += min(max(error, -width / 3), width / 3)
        return None

    def find(self, reach: float) -> float | None:
        """How far above the reference the strongest clear tone is, within `reach` on either side."""
        # On a carrier of a quarter of the rate it is a real waveform. The filter leaves little to fold over.
        carrier = 1 / (4 * self.interval)
        waveform = (self.volts * np.resize([1, 1j, -1, -1j], len(self.volts))).real
        tone = find_tone(waveform, self.interval, (carrier - reach, carrier + reach))
        return None if tone is None else tone.frequency - carrier

    def _response(self, offsets: NDArray[np.float64]) -> NDArray[np.complex128]:
        return (1 + 1j * math.tau * self.time_constant * offsets) ** -self.poles

    def _fit(self, frequency: float) -> tuple[Tone, float]:
        """Also how far the frequency seems to be off."""
        count, offset = len(self.volts), frequency - self.reference
        duration = count * self.interval
        times = (np.arange(count) - (count - 1) / 2) * self.interval
        steady = self.volts * np.exp(-1j * math.tau * offset * times)
        # A moving horn or a small error of frequency makes a ramp, which is no noise.
        mean, slope = complex(steady.mean()), complex(steady @ times / (times @ times))
        # The beat's second harmonic and the laser's slow noise lie a whole beat frequency away.
        side = np.arange(1, min(NOISE_BINS, int(frequency * duration / 2), count // 4) + 1)
        bins = np.concatenate([side, -side])
        noise = np.fft.fft(steady - slope * times)[bins] / count / self._response(offset + bins / duration)
        sigma = math.sqrt(np.vdot(noise, noise).real / (2 * len(bins) - 2))
        at_input = mean / complex(self._response(np.array(offset)))
        phase = math.remainder(cmath.phase(at_input) + math.tau * offset * times[0], math.tau)
        # The floor is the rounding of single precision.
        tone = Tone(frequency, abs(at_input), phase, max(sigma, 1e-8 * abs(mean), 1e-30), math.nan)
        return tone, (slope / mean).imag / math.tau if mean else 0.0

"""How far a cell's glass and the atoms' Zeeman sublevels can put a splitting from the cell's mean field."""

import math
import re
from dataclasses import dataclass

import numpy as np

from labctl.analysis.theory.arrays import Floats
from labctl.analysis.theory.glass import end_wave_power
from labctl.analysis.theory.receiver import Receiver
from labctl.analysis.tuning import peaks

_NUCLEAR_SPINS = {"Cs": 3.5, "Rb85": 2.5, "Rb87": 1.5}
_ORDINARY_TUBE = (0.58, 0.035)  # diameter and wall in wavelengths: 25 mm and 1.5 mm at 7 GHz
_STANDING_WAVE = 0.48  # the rms over the mean of |sin|, which no ripple exceeds by much
_LEAST_UNEVEN = 0.005  # a horn nearby, and the probe's fading, which weights the mean


@dataclass(frozen=True)
class Sublevels:
    """The part of the EIT line that goes through m_J = 3/2, when all polarisations are parallel."""

    share: float  # of the line, for a weak probe
    ratio: float  # of its splitting to that of m_J = 1/2, to which `rf_dipole` belongs

    @classmethod
    def of(cls, states: str) -> "Sublevels":
        """For a valid `atoms.states`, with the probe on the line between the highest hyperfine levels."""
        spin = _NUCLEAR_SPINS[states.replace(",", " ").split()[0]]
        _, excited, lower, upper = (int(twice) / 2 for twice in re.findall(r"(\d)/2", states))
        if min(excited, lower) < 1:
            return cls(0.0, 1.0)
        weights = {}
        for m in (0.5, 1.5):
            # The highest hyperfine level is a stretched state, whose parts go as binomial coefficients.
            excitation = sum(
                _strength(spin + 0.5, spin + 1.5, m + nuclear)
                * math.comb(3, round(1.5 + m))
                * math.comb(round(2 * spin), round(spin + nuclear))
                / math.comb(round(2 * spin + 3), round(spin + 1.5 + m + nuclear))
                for nuclear in np.arange(-spin, spin + 1).tolist()
            )
            weights[m] = excitation * _strength(excited, lower, m)
        ratio = math.sqrt(_strength(lower, upper, 1.5) / _strength(lower, upper, 0.5))
        return cls(weights[1.5] / sum(weights.values()), ratio)

    def shift(self, widths: float) -> float:
        """The relative change that they make to a splitting of so many line widths, as `tune` reads it."""
        x = np.linspace(0, widths * max(self.ratio, 1) / 2 + 2, 801)

        def doublet(splitting: float) -> Floats:
            return np.asarray(sum(1 / (1 + (2 * x - side * splitting) ** 2) for side in (-1, 1)))

        alone = doublet(widths)
        mixed = (1 - self.share) * alone + self.share * doublet(self.ratio * widths)
        without, found = (peaks.measure(x, h, int(h.argmax()), 0.0).position for h in (alone, mixed))
        return 2 * (found - without) / widths


def _strength(first: float, second: float, m: float) -> float:
    """How the square of the dipole between two angular momenta depends on m, in linear polarisation."""
    return m**2 if first == second else max(max(first, second) ** 2 - m**2, 0)


def uneven_field(
    receiver: Receiver, angle: float, glass: tuple[float, float] | None, stray_paths_db: float | None
) -> float:
    """The relative error of a splitting as the mean field along the cell: half the field's rms ripple.

    The doublet peaks at the commonest field, not at the mean. `angle` is the horn's, in radians. `glass` is
    the tube's diameter and wall; every cell has some, so an ordinary tube stands in where it is not known.
    """
    diameter, wall = glass or (size * receiver.wavelength for size in _ORDINARY_TUBE)
    power = float(end_wave_power(diameter, wall, receiver.wavelength, angle))
    power += sum(branch.amplitude**2 for branch in receiver.branches)
    power += 0.0 if stray_paths_db is None else 10 ** (stray_paths_db / 10)
    return math.hypot(_LEAST_UNEVEN, min(math.sqrt(power / 2), _STANDING_WAVE) / 2)

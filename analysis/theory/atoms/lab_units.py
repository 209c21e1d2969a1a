"""From what a lab reads off its bench to Rabi frequencies, transit rate, density and hyperfine lines."""

import math
from dataclasses import replace
from typing import NamedTuple

from labctl.analysis.errors import InputError
from labctl.analysis.theory.constants import BOLTZMANN, HBAR, IMPEDANCE
from labctl.analysis.theory.receiver import Atoms, SideLine

_ATMOSPHERE = 101_325.0


class _Vapor(NamedTuple):
    """log10 of the pressure in atmospheres is a - b / T - c log10 T (Alcock, Itkin and Horrigan, 1984)."""

    melting: float
    solid: tuple[float, float, float]
    liquid: tuple[float, float, float]
    abundance: float


_RUBIDIUM = (312.46, (4.857, 4215, 0), (8.316, 4275, 1.3102))
_VAPORS = {
    "Cs": _Vapor(301.59, (4.711, 3999, 0), (8.232, 4062, 1.3359), 1.0),
    "Rb85": _Vapor(*_RUBIDIUM, 0.7217),
    "Rb87": _Vapor(*_RUBIDIUM, 0.2783),
}
# The D2 lines from the upper ground level, from Steck's "D Line Data": offset in Hz, strength and leak.
_D2_LINES = {
    "Cs 6S1/2 6P3/2": ((0.0, 11 / 18, 0.0), (-251.09e6, 7 / 24, 5 / 12), (-452.38e6, 7 / 72, 3 / 4)),
    "Rb85 5S1/2 5P3/2": ((0.0, 9 / 14, 0.0), (-120.64e6, 5 / 18, 4 / 9), (-184.04e6, 5 / 63, 7 / 9)),
    "Rb87 5S1/2 5P3/2": ((0.0, 7 / 10, 0.0), (-266.65e6, 1 / 4, 1 / 2), (-423.60e6, 1 / 20, 5 / 6)),
}


def rabi_on_axis(power: float, diameter: float, dipole: float) -> float:
    """In rad/s, for a Gaussian beam of this 1/e^2 diameter."""
    intensity = 8 * power / (math.pi * diameter**2)
    return dipole * math.sqrt(2 * IMPEDANCE * intensity) / HBAR


def transit_rate(diameter: float, temperature: float, mass: float) -> float:
    """In rad/s: how fast atoms leave a Gaussian beam of this 1/e^2 diameter."""
    mean_speed = math.sqrt(8 * BOLTZMANN * temperature / (math.pi * mass))
    return mean_speed / (diameter / 2 * math.sqrt(2 * math.log(2)))


def vapor_density(species: str, temperature: float) -> float:
    """In 1/m^3, above metal of the natural isotope mix at this temperature."""
    if species not in _VAPORS or not 200 <= temperature <= 550:
        raise InputError(
            f'cell.density: "auto" knows {", ".join(_VAPORS)} from 200 to 550 K, and not {species} at '
            f"{temperature:g} K. Check cell.temperature, or give the density."
        )
    vapor = _VAPORS[species]
    a, b, c = vapor.solid if temperature < vapor.melting else vapor.liquid
    pressure = _ATMOSPHERE * 10 ** (a - b / temperature - c * math.log10(temperature))
    return vapor.abundance * pressure / (BOLTZMANN * temperature)


def with_hyperfine(atoms: Atoms, states: str) -> Atoms:
    """The ladder on the closed hyperfine line, with that line's share of the probe's strength."""
    probed = " ".join(states.replace(",", " ").split()[:3])
    if probed not in _D2_LINES:
        raise InputError(
            f"atoms.hyperfine: labctl knows the D2 lines alone, and not {probed}. Set it to false, "
            "and give the line's own dipole as atoms.probe_dipole."
        )
    (_, main, _), *others = _D2_LINES[probed]
    sides = tuple(SideLine(math.tau * offset, strength / main, leak) for offset, strength, leak in others)
    return replace(atoms, probe_dipole=atoms.probe_dipole * math.sqrt(main), side_lines=sides)

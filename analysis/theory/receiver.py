"""What the theory needs to know of a bench. SI units; angles in radians; atomic rates in rad/s."""

import math
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Cell:
    length: float = 0.16  # total vapor
    segments: int = 1
    gap: float = 0.0
    window_transmission: float = 0.995
    temperature: float = 290.0
    density: float = 4.89e16


@dataclass(frozen=True)
class Horn:
    field: float  # peak, at the middle of the aperture
    angle: float = 0.0
    distance: float = math.inf


@dataclass(frozen=True)
class Beam:
    power: float
    rabi: float
    detuning: float = 0.0


@dataclass(frozen=True)
class Atoms:
    model: Literal["paper", "measured", "thermal"] = "paper"
    attenuation: float | None = None
    slope: float | None = None


@dataclass(frozen=True)
class Receiver:
    """The defaults are the paper's."""

    cell: Cell = Cell()
    atoms: Atoms = Atoms()
    probe: Beam = Beam(power=120e-6, rabi=2 * math.pi * 5.7e6)
    coupling: Beam = Beam(power=40e-3, rabi=2 * math.pi * 0.89e6)
    lo: Horn = Horn(field=34.6e-3)
    signal: Horn = Horn(field=154.9e-6)
    frequency: float = 6.9458e9
    rf_detuning: float = 0.0
    beat_frequency: float = 100e3
    efficiency: float = 0.8
    correlated_noise: bool = True

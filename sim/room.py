"""The simulated room: each horn's stray paths, the cell's glass, and the wander of the gain."""

import functools
import math
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.theory.arrays import Complexes, Floats
from labctl.analysis.theory.grid import Grid
from labctl.analysis.theory.receiver import Receiver
from labctl.analysis.theory.response.fields import FREE_SPACE, Role, Surroundings
from labctl.sim.glass_tube import Tube

FAR_HORN_ARC = 1.0  # m: the radius on which a horn moves whose distance is inf
WANDER_SECONDS = 10.0  # its correlation time, which gives about three bends a minute
_STREAMS = ("lo", "signal", "wander", "rail", "signal_rail")


def stream(seed: int | None, name: str) -> np.random.Generator:
    """Random numbers apart from the detector's noise, so that one effect never changes another's draw."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_STREAMS.index(name),)))


class Room(Surroundings):
    """Each horn has `paths` equal plane waves, with `stray_power` times its direct power in all."""

    def __init__(self, stray_power: float, paths: int, tube: Tube | None, seed: int | None) -> None:
        self.tube = tube
        self.refinement = 2 if tube or stray_power > 0.05**2 else 1
        self._amplitude = math.sqrt(stray_power / paths)
        # For each path: the sine of its arrival, the bearing in which it leaves the horn, and its phase.
        reach = np.array([[1], [math.pi], [math.pi]])
        self._paths = {role: reach * stream(seed, role).uniform(-1, 1, (3, paths)) for role in get_args(Role)}
        self._arriving = functools.lru_cache(maxsize=4)(self._waves)

    def wave(self, z: Floats, wavelength: float, angle: ArrayLike, distance: float | Floats) -> Complexes:
        return (self.tube or FREE_SPACE).wave(z, wavelength, angle, distance)

    def strays(self, receiver: Receiver, grid: Grid, role: Role) -> Complexes | float:
        if not self._amplitude:
            return 0.0
        horn, (_, bearings, phases) = getattr(receiver, role), self._paths[role]
        radius = horn.distance if math.isfinite(horn.distance) else FAR_HORN_ARC
        # A path shortens by as much as the horn advances along its bearing; the direct one keeps its length.
        turns = radius / receiver.wavelength * np.cos(horn.angle - bearings)
        weights = self._amplitude * np.exp(1j * (phases + math.tau * turns))
        return np.asarray(self._arriving(grid, receiver.wavelength, role) @ weights)

    def _waves(self, grid: Grid, wavelength: float, role: Role) -> Complexes:
        return np.moveaxis(self.wave(grid.z, wavelength, np.arcsin(self._paths[role][0]), math.inf), 0, -1)


class Wander:
    """A smooth random gain about 1, whose logarithm has this rms."""

    def __init__(self, rms: float, random: np.random.Generator, tones: int = 64) -> None:
        self._size = rms * math.sqrt(2 / tones)
        self._rates = random.standard_normal(tones) / WANDER_SECONDS
        self._phases = random.uniform(0, math.tau, tones)

    def gain(self, time: float) -> float:
        return math.exp(self._size * np.cos(self._rates * time + self._phases).sum()) if self._size else 1.0

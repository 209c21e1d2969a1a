"""The receiver's parameters: cell, horns, beams and atoms. SI units; angles in radians; rates in rad/s."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.errors import InputError, suggest
from labctl.analysis.theory.arrays import Floats, as_float
from labctl.analysis.theory.constants import (
    ATOMIC_DIPOLE,
    ATOMIC_MASS,
    BOLTZMANN,
    CHARGE,
    HBAR,
    IMPEDANCE,
    SPEED_OF_LIGHT,
)

MODELS = ("paper", "measured", "thermal")
# Each rule is a test, which NaN fails, and what to give instead.
_RULES = {
    "finite": (math.isfinite, "a finite value"),
    "positive": (lambda value: 0 < value < math.inf, "a finite value above 0"),
    "not_negative": (lambda value: 0 <= value < math.inf, "a finite value of 0 or more"),
    # These two lie far beyond any bench, and keep the master equation clear of overflow.
    "strength": (lambda value: 0 <= value <= 1e12, "a value from 0 to 1e12"),
    "detuning": (lambda value: abs(value) <= 1e16, "a value within 1e16 of 0"),
    "fraction": (lambda value: 0 < value <= 1, "a value above 0 and at most 1"),
    "distance": (lambda value: value > 0, "a value above 0, or inf"),
    "count": (lambda value: value >= 1 and value % 1 == 0, "a whole number of 1 or more"),
}


def _require(owner: Any, **names_by_rule: str) -> None:
    for rule, names in names_by_rule.items():
        holds, wanted = _RULES[rule]
        for name in names.split():
            given = getattr(owner, name)
            for value in given if isinstance(given, tuple) else (given,):
                if value is not None and not holds(value):
                    key = f"{type(owner).__name__.lower()}.{name}"
                    raise InputError(f"{key}: {value:g} is out of range. Give {wanted}.")


@dataclass(frozen=True)
class Cell:
    """The probe enters the first segment, at negative z. The tuples are empty or hold a value a segment."""

    length: float = 0.16  # total vapor
    segments: int = 1
    gap: float = 0.0
    window_transmission: float = 0.995
    temperature: float = 290.0
    density: float = 4.89e16
    lengths: tuple[float, ...] = ()  # they add up to `length`
    offsets: tuple[float, ...] = ()  # from where lengths and gap put each segment
    densities: tuple[float, ...] = ()
    temperatures: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        _require(
            self,
            positive="length density lengths densities",
            count="segments",
            not_negative="gap temperature temperatures",
            fraction="window_transmission",
            finite="offsets",
        )
        for name in ("lengths", "offsets", "densities", "temperatures"):
            if (count := len(getattr(self, name))) not in (0, self.segments):
                raise InputError(
                    f"cell.{name}: {count} values for {self.segments} segments. Give one for each, or none."
                )
        if self.lengths and not math.isclose(total := sum(self.lengths), self.length, rel_tol=1e-6):
            raise InputError(
                f"cell.lengths: they add up to {total:g} m, but cell.length is {self.length:g} m. "
                "Set cell.length to their sum."
            )
        if self.offsets and (np.diff(self.offsets) < -self.gap - 1e-12).any():
            raise InputError("cell.offsets: two segments overlap. Reduce the offsets or widen cell.gap.")

    @property
    def pitch(self) -> float:
        return self.length / self.segments + self.gap

    @property
    def aperture(self) -> float:
        """Overall length, gaps included."""
        return self.length + (self.segments - 1) * self.gap

    @property
    def even(self) -> bool:
        return not (self.lengths or self.offsets or self.densities or self.temperatures)

    def segment_lengths(self) -> Floats:
        return np.array(self.lengths or [self.length / self.segments] * self.segments)

    def centres(self) -> Floats:
        lengths = self.segment_lengths()
        ends = np.cumsum(lengths + self.gap) - self.gap
        return np.asarray(ends - lengths / 2 - self.aperture / 2 + np.array(self.offsets or 0.0))


@dataclass(frozen=True)
class Horn:
    field: float  # peak, at the middle of the aperture
    angle: float = 0.0
    distance: float = math.inf
    # Angle and distance count from the rail's pivot, which may lie off the middle of the aperture:
    pivot_along: float = 0.0  # along the cell, toward positive angles
    pivot_toward: float = 0.0  # along the cell's normal, toward the horn

    def __post_init__(self) -> None:
        _require(self, strength="field", finite="angle pivot_along pivot_toward", distance="distance")

    def from_middle(self, angle: ArrayLike) -> tuple[ArrayLike, float | Floats]:
        """The horn's angle and distance from the middle of the aperture, with its rail at `angle`."""
        if not (self.pivot_along or self.pivot_toward) or math.isinf(self.distance):
            return angle, self.distance
        along = self.distance * np.sin(angle) + self.pivot_along
        toward = self.distance * np.cos(angle) + self.pivot_toward
        return np.arctan2(along, toward), np.asarray(np.hypot(along, toward))


@dataclass(frozen=True)
class Branch:
    """A further path of the LO to the cell: another horn on the same generator, or a reflection."""

    amplitude: float  # relative to the LO horn's field
    angle: float | None = None  # None: the LO horn's mirror image, at minus its angle
    distance: float = math.inf
    phase: float = 0.0

    def __post_init__(self) -> None:
        _require(self, strength="amplitude", finite="angle phase", distance="distance")


@dataclass(frozen=True)
class Beam:
    power: float
    rabi: float  # on the axis of a Gaussian beam
    detuning: float = 0.0
    diameter: float | None = None  # at 1/e^2 of the intensity; None for a flat beam
    linewidth: float = 0.0  # Hz: the full width that its white frequency noise gives
    intensity_noise: float = 0.0  # relative and one-sided, in 1/Hz; only the probe's counts

    def __post_init__(self) -> None:
        _require(
            self, strength="power rabi linewidth intensity_noise", detuning="detuning", positive="diameter"
        )


@dataclass(frozen=True)
class SideLine:
    """Another hyperfine line from the probe's ground level. It absorbs, but takes no part in the ladder."""

    offset: float  # from the probe's own line
    strength: float  # over that of the probe's own line
    leak: float  # the share of its decays that end in the other ground level


@dataclass(frozen=True)
class Atoms:
    """The defaults are caesium's 6S1/2, 6P3/2, 47D5/2 and 48P3/2."""

    model: Literal["paper", "measured", "thermal"] = "paper"
    attenuation: float | None = None
    slope: float | None = None
    depletion: bool = False  # whether the atoms feel the probe fade along the cell
    mass: float = 132.905452 * ATOMIC_MASS
    probe_wavelength: float = 852e-9
    coupling_wavelength: float = 509e-9
    rf_frequency: float = 6.9458e9  # of the transition that `rf_dipole` belongs to
    cycling_dipole: float = 3.167 * ATOMIC_DIPOLE  # the probe's, for `paper` atoms
    probe_dipole: float = 2.586 * ATOMIC_DIPOLE  # for `thermal` atoms: linear polarisation
    rf_dipole: float = 1443.48 * ATOMIC_DIPOLE
    ground_share: float = 9 / 16  # of the atoms, in the hyperfine level that the probe addresses
    decay: tuple[float, float, float] = (math.tau * 5.2e6, math.tau * 3.9e3, math.tau * 1.7e3)
    transit: float = 0.0
    dephasing: float = 0.0  # of both Rydberg levels together, as from the coupling laser's width
    own_dephasing: float = 0.0  # of each Rydberg level by itself, as from collisions and stray fields
    coupling_dipole: float = 0.018684 * ATOMIC_DIPOLE
    side_lines: tuple[SideLine, ...] = ()
    lag: bool = False  # whether the atoms take time to follow the beat
    lower_maximum: bool = True  # whether the slope's lower maximum may be recommended

    def __post_init__(self) -> None:
        if self.model not in MODELS:
            raise InputError(f"atoms.model: there is no {self.model!r}. {suggest(self.model, MODELS)}")
        if self.model == "measured" and None in (self.attenuation, self.slope):
            raise InputError('atoms.model: "measured" needs atoms.attenuation and atoms.slope. Give both.')
        _require(
            self,
            positive="attenuation mass probe_wavelength coupling_wavelength rf_frequency "
            "cycling_dipole probe_dipole coupling_dipole rf_dipole decay",
            finite="slope",
            fraction="ground_share",
            strength="transit dephasing own_dephasing",
        )


@dataclass(frozen=True)
class Receiver:
    """All physical parameters of the experiment. The defaults are the paper's."""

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
    branches: tuple[Branch, ...] = ()
    polarised_in_plane: bool = False  # every horn's field lies in the rail's plane, and not across it
    detector_noise: float = 0.0  # one-sided, in A^2/Hz
    physical_blackbody: bool = False  # one component of the thermal field, in place of the paper's scalar

    def __post_init__(self) -> None:
        _require(
            self,
            positive="frequency",
            detuning="rf_detuning beat_frequency",
            fraction="efficiency",
            strength="detector_noise",
        )
        reach = self.cell.aperture / 2
        distances = [
            (key, horn.distance - math.hypot(horn.pivot_along, horn.pivot_toward))
            for key, horn in (("lo", self.lo), ("signal", self.signal))
        ]
        for key, distance in distances + [("lo.horns", branch.distance) for branch in self.branches]:
            if distance <= reach:
                raise InputError(
                    f"{key}.distance: at {distance:g} m the horn can touch the cell, which reaches "
                    f"{reach:.3g} m from its middle. Move the horn out, or shorten the cell."
                )

    @property
    def wavelength(self) -> float:
        return SPEED_OF_LIGHT / self.frequency

    @property
    def rabi_per_field(self) -> float:
        return self.atoms.rf_dipole / HBAR

    @property
    def lo_rabi(self) -> float:
        return self.rabi_per_field * self.lo.field

    @property
    def input_current(self) -> float:
        """The photocurrent that the probe would give with no cell in its way."""
        photon = HBAR * math.tau * SPEED_OF_LIGHT / self.atoms.probe_wavelength
        return CHARGE * self.efficiency * self.probe.power / photon

    @property
    def radiance(self) -> float:
        """The paper's Lambda: the blackbody field's spectral density, in (V/m)^2/Hz."""
        return math.tau * IMPEDANCE * BOLTZMANN * self.cell.temperature / self.wavelength**2

    @property
    def depleted(self) -> bool:
        return self.atoms.depletion and self.atoms.model != "measured" and self.probe.rabi > 0

    @property
    def lagging(self) -> bool:
        return self.atoms.lag and self.atoms.model != "measured"

    @property
    def ideal(self) -> bool:
        """Whether the paper's pattern is exact: plane, parallel fields, one LO and even weights."""
        plane = self.lo.distance == self.signal.distance == math.inf
        return plane and self.cell.even and not (self.branches or self.depleted or self.polarised_in_plane)

    def aligned(self) -> "Receiver":
        """This receiver with the signal on the beam."""
        angle = as_float("lo.angle", self.lo.from_middle(self.lo.angle)[0])
        return replace(self, signal=Horn(self.signal.field, angle, self.signal.distance))

    def idealised(self) -> "Receiver":
        """This receiver under the paper's assumptions."""
        return replace(
            self,
            cell=replace(self.cell, lengths=(), offsets=(), densities=(), temperatures=()),
            atoms=replace(self.atoms, depletion=False),
            lo=Horn(self.lo.field, self.lo.angle),
            signal=Horn(self.signal.field, self.signal.angle),
            branches=(),
            polarised_in_plane=False,
        )

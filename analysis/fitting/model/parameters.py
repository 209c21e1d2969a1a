"""The fit parameters: names, bounds, and conversion between user units and optimiser coordinates."""

import copy
import math
from collections.abc import Collection, Mapping
from typing import Literal, NamedTuple

import numpy as np

from labctl.analysis.errors import InputError, suggest
from labctl.analysis.fitting.model.readings import Indices, Mask, Readings
from labctl.analysis.theory.arrays import Floats

Values = Mapping[str, Floats]


class Kind(NamedTuple):
    """`form` makes the coordinate from the user's value, chosen so that the likelihood is nearly Gaussian.

    Lengths are in wavelengths. One step of the optimiser is at most `reach` + `growth` x the coordinate.
    """

    unit: Literal["deg", "m", "reading", ""]
    form: Literal["linear", "square", "inverse", "sine"]
    lower: float
    upper: float
    reach: float
    growth: float = 0.0
    per_sweep: bool = False


KINDS = {
    "angle": Kind("deg", "sine", -1, 1, 0.3, per_sweep=True),
    "length": Kind("m", "square", 1e-8, 1e12, 0.5, 1.0),
    "pitch": Kind("m", "linear", 1e-4, 1e6, 0.02, 0.2),
    "amplitude": Kind("reading", "linear", 0, 1e6, 0.3, 1.0, per_sweep=True),
    "rail_zero": Kind("deg", "linear", -math.pi / 2, math.pi / 2, 0.1),
    "lo_distance": Kind("m", "inverse", 0, 0.5, 0.005, 0.7),
    "signal_distance": Kind("m", "inverse", 0, 0.5, 0.005, 0.7),
    "taper_tilt": Kind("", "linear", -12, 12, 0.7),
    "taper_bow": Kind("", "linear", -12, 12, 0.7),
    "reflection_ratio": Kind("", "linear", 0, 0.95, 0.1),
    "reflection_phase": Kind("deg", "linear", -3 * math.pi, 3 * math.pi, 0.7),
    "reflection_angle": Kind("deg", "sine", -1, 1, 0.1),
    "lo_exponent": Kind("", "linear", -4, 4, 0.7),
    "optical_depth": Kind("", "linear", -2, 2, 0.3),  # log of the cell's over the bench's
    "gain_drift": Kind("", "linear", -1, 1, 0.3, per_sweep=True),
    "background": Kind("reading", "square", 0, 1e6, 0.1, 1.0, per_sweep=True),
    "gain_noise": Kind("", "square", 0, 0.25, 0.01, 2.0),
    # The log of the noise. Its lower bound keeps data without any noise finite.
    "noise": Kind("", "linear", math.log(1e-6), math.log(1e6), 1.5, per_sweep=True),
}


def unit_of(name: str) -> str:
    """The unit of a parameter that a user names: "deg", "m", "V", or empty."""
    key = "angle" if name.startswith(("signal_angle", "lo_angle")) else name
    for known, kind in KINDS.items():
        if key.startswith(known):
            return "V" if kind.unit == "reading" else kind.unit
    known_names = [*KINDS.keys() - {"angle", "noise"}, "signal_angle", "lo_angle"]
    raise InputError(f"The fit has no parameter {name!r}. {suggest(name, known_names)}")


class Layout:
    """Where each parameter sits in a vector of coordinates. A fixed one has equal bounds."""

    def __init__(
        self, readings: Readings, wavelength: float, segments: int, same_angle: bool, zero_sigma: float
    ) -> None:
        self.wavelength, self.segments = wavelength, segments
        self.zero_sigma = zero_sigma  # rad: how well the rail's zero is known beforehand; 0 says nothing
        self.constrained: set[str] = set()  # kinds that the user fixed or bounded
        self.kinds: list[str] = []
        self.sweeps: list[int | None] = []  # None: shared by all
        self.names: list[str] = []
        self.stems: list[str] = []  # names without their unit
        self.units: list[str] = []
        self.slots: dict[str, slice] = {}
        factors = {"deg": 180 / math.pi, "m": wavelength, "reading": readings.scale, "": 1.0}
        for key, kind in KINDS.items():
            apart = kind.per_sweep and readings.sweeps > 1 and not (key == "angle" and same_angle)
            count = readings.sweeps if apart else 1
            self.slots[key] = slice(len(self.kinds), len(self.kinds) + count)
            stem = key if key != "angle" else "signal_angle" if readings.swept == "lo" else "lo_angle"
            unit = readings.unit if kind.unit == "reading" else kind.unit
            suffix = "_" + unit.lower().replace("(", "_").rstrip(")") if unit else ""
            for sweep in range(count):
                self.kinds.append(key)
                self.sweeps.append(sweep if apart else None)
                self.stems.append(stem + (f"_{sweep + 1}" if sweep else ""))
                self.names.append(self.stems[-1] + suffix)
                self.units.append(unit)
        table = [KINDS[key] for key in self.kinds]
        self._factors = [factors[kind.unit] for kind in table]
        self.lower, self.upper, self.reach, self.growth = np.array(
            [(kind.lower, kind.upper, kind.reach, kind.growth) for kind in table], dtype=float
        ).T.copy()

    def with_segments(self, segments: int) -> "Layout":
        layout = copy.copy(self)
        layout.segments = segments
        return layout

    def for_any_beam(self) -> "Layout":
        """For a rival that is no cell: one segment, and no bound on its length."""
        layout = self.with_segments(1)
        layout.lower, layout.upper = self.lower.copy(), self.upper.copy()
        layout.lower[self.index("length")], layout.upper[self.index("length")] = KINDS["length"][2:4]
        return layout

    def index(self, kind: str) -> int:
        """The place of a shared parameter, or of the first sweep's."""
        return int(self.slots[kind].start)

    def label(self, index: int) -> str:
        """The name as it stands in a sentence."""
        words = self.stems[index].replace("_", " ")
        return "LO" + words[2:] if words.startswith("lo ") else words

    def mask(self, *kinds: str) -> Mask:
        """The parameters of these kinds that are not fixed."""
        chosen = np.zeros(len(self.kinds), dtype=bool)
        for kind in kinds:
            chosen[self.slots[kind]] = True
        return np.asarray(chosen & (self.lower < self.upper))

    def clip(self, x: Floats) -> Floats:
        return np.asarray(np.minimum(np.maximum(x, self.lower), self.upper))

    def changed(self, x: Floats, **coordinates: Floats | float) -> Floats:
        result = x.copy()
        for kind, value in coordinates.items():
            result[..., self.slots[kind]] = value
        return self.clip(result)

    def values(self, x: Floats, sweep: Indices) -> Values:
        """Each kind's coordinates for a stack of vectors, shaped to broadcast against the readings."""
        return {
            kind: x[:, slot] if slot.stop - slot.start == 1 else x[:, slot][:, sweep]
            for kind, slot in self.slots.items()
        }

    def aperture(self, x: Floats) -> float:
        """In wavelengths: the length of a single cell, or segments x pitch. The first null is its inverse."""
        if self.segments == 1:
            return math.sqrt(x[self.index("length")])
        return float(self.segments * x[self.index("pitch")])

    def to_user(self, index: int, coordinate: float) -> float:
        kind, factor = KINDS[self.kinds[index]], self._factors[index]
        coordinate = min(max(float(coordinate), kind.lower), kind.upper)
        if kind.form == "sine":
            return math.degrees(math.asin(coordinate))
        if kind.form == "inverse":
            return factor / coordinate if coordinate else math.inf
        return factor * (math.sqrt(coordinate) if kind.form == "square" else coordinate)

    def slope(self, index: int, coordinate: float) -> float:
        """The derivative of `to_user`, kept finite at the ends of the range."""
        form, factor = KINDS[self.kinds[index]].form, self._factors[index]
        if form == "sine":
            return factor / math.sqrt(max(1 - coordinate**2, 1e-12))
        if form == "inverse":
            return -factor / max(coordinate, 1e-12) ** 2
        return factor / (2 * math.sqrt(max(coordinate, 1e-24))) if form == "square" else factor

    def from_user(self, index: int, value: float) -> float:
        form, scaled = KINDS[self.kinds[index]].form, value / self._factors[index]
        if form == "sine":
            return math.sin(min(max(scaled, -math.pi / 2), math.pi / 2))
        if form == "inverse":
            return 1 / scaled if scaled > 0 else math.inf
        return scaled * abs(scaled) if form == "square" else scaled

    def constrain(
        self, fixed: Mapping[str, float], bounds: Mapping[str, tuple[float, float]], free: Collection[str]
    ) -> set[str]:
        """Applies the user's wishes, and returns the kinds that were freed or bounded."""
        held = {self._find(name): value for name, value in fixed.items()}
        limited = {self._find(name): pair for name, pair in bounds.items()}
        freed = {self._find(name) for name in free} | limited.keys()
        if both := freed & held.keys():
            raise InputError(f"{self.names[min(both)]} is fixed, and also freed or bounded. Choose one.")
        for index, (low, high) in (limited | {i: (value, value) for i, value in held.items()}).items():
            least, most = sorted(self.to_user(index, end) for end in (self.lower[index], self.upper[index]))
            if index in limited and not low < high:
                raise InputError(f"{self.names[index]}: the lower bound must be below the upper one.")
            if not (low <= most and high >= least):
                raise InputError(
                    f"{self.names[index]}: {high if high < least else low:g} is out of range. "
                    f"Give a value from {least:.3g} to {most:.3g}."
                )
            self.constrained.add(self.kinds[index])
            ends = sorted(self.from_user(index, end) for end in (low, high))
            self.lower[index], self.upper[index] = np.clip(ends, self.lower[index], self.upper[index])
        shortest, widest = self.lower[self.index("length")], self.upper[self.index("pitch")]
        if self.segments > 1 and math.sqrt(shortest) > self.segments * widest * (1 + 1e-9):
            raise InputError("With this length and pitch the segments overlap. Raise the pitch.")
        return {self.kinds[index] for index in freed}

    def _find(self, name: str) -> int:
        hidden = {"noise", "pitch"} if self.segments == 1 else {"noise"}
        offered = [index for index, kind in enumerate(self.kinds) if kind not in hidden]
        for index in offered:
            if name in (self.names[index], self.stems[index]):
                return index
        if name in ("pitch", "pitch_m"):
            raise InputError("A single cell has no pitch. Give the number of segments.")
        raise InputError(
            f"The fit has no parameter {name!r}. {suggest(name, (self.stems[i] for i in offered))}"
        )

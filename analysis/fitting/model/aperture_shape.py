"""The aperture integral with near horns, a taper and a reflection, and its exact derivatives.

Lengths are in wavelengths, and a horn's curvature is the inverse of its distance.
"""

import collections
import functools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from labctl.analysis.fitting.model.parameters import Values
from labctl.analysis.fitting.model.readings import Indices
from labctl.analysis.fitting.model.shapes import Gain
from labctl.analysis.theory.arrays import Complexes, Floats
from labctl.analysis.theory.grid import VALUES_AT_ONCE

# Of the signal from a fixed angle, of the LO from a fixed angle, or the moving LO horn's mirror image.
Reflection = Literal["signal", "lo", "mirror"]
Row = Mapping[str, Floats]  # one row of values: each is one number, or one for each reading

MOST_SEGMENTS, MOST_WAVELENGTHS = 200, 200  # beyond these, the integral is too slow to fit with
_NODES_FOR_A_PROFILE = 40


class Path(NamedTuple):
    """A known further path of the LO. Without a sine, it is the horn's mirror image."""

    weight: complex
    sine: float | None
    curvature: float


class Profile(NamedTuple):
    """The atoms' response against the depth of vapor that the probe has crossed."""

    depth: Floats
    weight: Floats
    length: float | None  # where given, the cell has the optical depth of this length, whatever its own

    def at(self, share: Floats, length: Floats | float) -> Floats:
        return np.asarray(np.interp(share * (self.length or length), self.depth, self.weight))


class Trend(NamedTuple):
    """How a correction changes with one coordinate. It levels off beyond `reach` from `origin`."""

    kind: str
    origin: float
    reach: float
    slope: Complexes


class Correction(NamedTuple):
    """For one sweep, against angle: the full theory's field is this model's x `factor` + `added`."""

    angle: Floats
    factor: Floats
    added: Complexes
    trends: tuple[Trend, ...] = ()


class Nodes(NamedTuple):
    place: Floats  # of the node's segment, in pitches from the middle
    within: Floats  # in lengths of vapor, from the middle of its segment
    depth: Floats  # the share of the vapor before it
    weight: Floats


@dataclass(frozen=True, eq=False)
class Aperture:
    segments: int
    swept: Literal["lo", "signal"]
    reflection: Reflection | None = None
    paths: tuple[Path, ...] = ()
    profile: Profile | None = None
    corrections: tuple[Correction, ...] = ()

    def gain(self, values: Values, angle: Floats, sweep: Indices, wanted: Collection[str]) -> Gain:
        field, slopes = self.field(values, angle, sweep, wanted)
        twice = 2 * field.conj()
        return np.abs(field) ** 2, {kind: (twice * slope).real for kind, slope in slopes.items()}

    def field(
        self, values: Values, angle: Floats, sweep: Indices, wanted: Collection[str] = ()
    ) -> tuple[Complexes, dict[str, Complexes]]:
        """As `gain`, but before the phase is lost."""
        field = np.empty((len(values["length"]), angle.size), dtype=complex)
        slopes: dict[str, Complexes] = collections.defaultdict(lambda: np.zeros_like(field))
        for index in range(len(field)):
            for piece, integrand in self.integrands(values, index, angle):
                field[index, piece] = integrand.field
                for kind, slope in integrand.slopes(wanted):
                    slopes[kind][index, piece] += slope
        for number, correction in enumerate(self.corrections):
            own = sweep == number
            at = functools.partial(np.interp, angle[own], correction.angle)
            factor = at(correction.factor)
            field[:, own] = field[:, own] * factor + at(correction.added)
            for slope in slopes.values():
                slope[:, own] *= factor
            for kind, origin, reach, slope in correction.trends:
                moved = np.tanh((np.broadcast_to(values[kind], field.shape)[:, own] - origin) / reach)
                field[:, own] += at(slope) * reach * moved
                slopes[kind][:, own] += at(slope) * (1 - moved**2)
        return field, slopes

    def integrands(self, values: Values, index: int, angle: Floats) -> Iterator[tuple[slice, "Integrand"]]:
        """The integrand for one row of values, in pieces that fit in memory."""
        half_phase = math.pi * min(math.sqrt(values["length"][index, 0]), MOST_WAVELENGTHS) / self.segments
        half_phase *= 1.5 if self.paths or self.reflection in ("lo", "mirror") else 1
        panels = math.ceil(half_phase / 40)
        half_phase /= panels
        order = math.ceil(1.15 * half_phase + 2 * half_phase ** (1 / 3) + 0.5)
        least = math.ceil((_NODES_FOR_A_PROFILE if self.profile else 8) / self.segments)
        nodes = gauss_nodes(self.segments, panels, max(order, least))
        step = max(1, VALUES_AT_ONCE // 8 // nodes.weight.size)
        for start in range(0, angle.size, step):
            piece = slice(start, start + step)
            row = {
                kind: v[index, piece, None] if v.shape[1] > 1 else v[index, :, None]
                for kind, v in values.items()
            }
            yield piece, Integrand(self, nodes, row, angle[piece, None])


@functools.lru_cache(maxsize=64)
def gauss_nodes(segments: int, panels: int, order: int) -> Nodes:
    places, weights = legendre.leggauss(order)
    share = ((np.arange(panels)[:, None] + (places + 1) / 2) / panels).ravel()
    number, share = np.repeat(np.arange(segments), share.size), np.tile(share, segments)
    weight = np.tile(weights, panels * segments) / (2 * panels * segments)
    place = np.asarray(number - (segments - 1) / 2)
    return Nodes(place, (share - 0.5) / segments, (number + share) / segments, weight)


class Wave:
    """A horn's spherical wave along the cell, and the slopes of its logarithm."""

    def __init__(self, z: Floats, sine: Floats | float, curvature: float) -> None:
        self.z, self.sine, self.curvature = z, sine, curvature
        excess = z * (curvature * z + 2 * sine)
        self.range = np.sqrt(1 + 1e-12 + curvature * excess) if curvature else np.ones((1, 1))
        self.path = excess / (self.range + 1)
        self.value: Complexes = np.exp(-1j * math.tau * self.path) / self.range

    @functools.cached_property
    def _rate(self) -> Complexes:
        return np.asarray((-1j * math.tau - self.curvature / self.range) / self.range)

    def by_place(self) -> Complexes:
        return np.asarray(self._rate * (self.curvature * self.z + self.sine))

    def by_sine(self) -> Complexes:
        return np.asarray(self._rate * self.z)

    def by_curvature(self) -> Complexes:
        return np.asarray(self._rate * (self.z**2 - self.path**2) / 2 - self.path / self.range)


class Integrand:
    """weight x signal x conj(LO) x |LO|^(exponent - 1), with axes (reading, node)."""

    def __init__(self, aperture: Aperture, nodes: Nodes, row: Row, angle: Floats) -> None:
        self.aperture, self.nodes = aperture, nodes
        self.number = {kind: float(value[0, 0]) for kind, value in row.items()}
        number = self.number
        self.length = math.sqrt(number["length"])
        self.z = z = (nodes.place * number["pitch"] + nodes.within * self.length)[None]
        self.turned = angle + number["rail_zero"]
        self.sines = {
            horn: np.sin(self.turned) if horn == aperture.swept else row["angle"] for horn in ("lo", "signal")
        }
        # Each horn's paths: weight, wave, and how the wave's sine follows the horn's.
        self.paths: dict[str, list[tuple[complex, Wave, int]]] = {
            horn: [(1, Wave(z, sine, number[f"{horn}_distance"]), 1)] for horn, sine in self.sines.items()
        }
        for path in aperture.paths:
            self._add_path("lo", path)
        if aperture.reflection:
            sine = None if aperture.reflection == "mirror" else number["reflection_angle"]
            weight = number["reflection_ratio"] * np.exp(1j * number["reflection_phase"])
            self._add_path("signal" if aperture.reflection == "signal" else "lo", Path(weight, sine, 0.0))
        self.fields = {
            horn: sum((weight * wave.value for weight, wave, _ in paths[1:]), paths[0][1].value)
            for horn, paths in self.paths.items()
        }
        self.weight = nodes.weight * taper(nodes.depth, number["taper_tilt"], number["taper_bow"])
        lo = self.fields["lo"]
        self.lo_size = np.abs(lo) + 1e-12 if len(self.paths["lo"]) > 1 else 1 / self.paths["lo"][0][1].range
        self.lo_factor = lo.conj() * self.lo_size ** (number["lo_exponent"] - 1)
        self.product = self.lo_factor * self.fields["signal"]
        self.tapered = self.weight
        if aperture.profile:
            self.weight = self.weight * aperture.profile.at(nodes.depth, self.length)
        self.field: Complexes = self.product @ self.weight

    def _add_path(self, horn: str, path: Path) -> None:
        sine, follows = (-self.sines[horn], -1) if path.sine is None else (path.sine, 0)
        self.paths[horn].append((path.weight, Wave(self.z, sine, path.curvature), follows))

    def slopes(self, wanted: Collection[str]) -> Iterator[tuple[str, Complexes]]:
        """The field's derivatives. A kind may come twice, to be added up."""
        nodes, aperture, weight = self.nodes, self.aperture, self.weight
        if "length" in wanted or "pitch" in wanted:
            by_place = np.asarray(
                sum(
                    self._through(horn, [(w, wave, wave.by_place()) for w, wave, _ in paths])
                    for horn, paths in self.paths.items()
                )
            )
            yield "pitch", by_place @ (weight * nodes.place)
            yield "length", by_place @ (weight * nodes.within / (2 * self.length))
            if aperture.profile:
                ahead, behind = (aperture.profile.at(nodes.depth, self.length * f) for f in (1.001, 0.999))
                yield "length", self.product @ (self.tapered * (ahead - behind) / (0.004 * self.length**2))
        for horn, paths in self.paths.items():
            kind = "rail_zero" if horn == aperture.swept else "angle"
            if kind in wanted:
                moving = [(w, wave, follows * wave.by_sine()) for w, wave, follows in paths if follows]
                slope = self._through(horn, moving) @ weight
                yield kind, slope * np.cos(self.turned[:, 0]) if kind == "rail_zero" else slope
            if f"{horn}_distance" in wanted:
                direct = paths[0][1]
                yield f"{horn}_distance", self._through(horn, [(1, direct, direct.by_curvature())]) @ weight
        for kind, change in zip(("taper_tilt", "taper_bow"), _taper_terms(nodes.depth), strict=True):
            if kind in wanted:
                yield kind, self.product @ (weight * change)
        if "lo_exponent" in wanted:
            yield "lo_exponent", (self.product * np.log(self.lo_size)) @ weight
        if aperture.reflection and any(kind.startswith("reflection") for kind in wanted):
            horn = "signal" if aperture.reflection == "signal" else "lo"
            strength, wave, follows = self.paths[horn][-1]
            turn = np.exp(1j * self.number["reflection_phase"])
            yield "reflection_ratio", self._through(horn, [(turn, wave, 1)]) @ weight
            yield "reflection_phase", self._through(horn, [(1j * strength, wave, 1)]) @ weight
            if not follows:
                yield "reflection_angle", self._through(horn, [(strength, wave, wave.by_sine())]) @ weight

    def _through(self, horn: str, changes: Sequence[tuple[complex, Wave, Complexes | int]]) -> Complexes:
        """How the product changes when some of a horn's paths change by a factor."""
        if horn == "lo" and len(self.paths["lo"]) == 1:
            relative = np.asarray(changes[0][2])
        else:
            change = sum(weight * factor * wave.value for weight, wave, factor in changes)
            if horn == "signal":
                return np.asarray(self.lo_factor * change)
            relative = change * (self.fields["lo"].conj() / self.lo_size**2)
        return np.asarray(self.product * (self.number["lo_exponent"] * relative.real - 1j * relative.imag))


def taper(depth: Floats, tilt: float, bow: float) -> Floats:
    """exp(tilt) is the far end's weight over the near end's; exp(bow) is the ends' over the middle's."""
    linear, square = _taper_terms(depth)
    return np.asarray(np.exp(tilt * linear + bow * square))


def _taper_terms(depth: Floats) -> tuple[Floats, Floats]:
    return depth - 0.5, (2 * depth - 1) ** 2 - 1 / 3

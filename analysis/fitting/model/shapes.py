"""Closed-form power patterns, and their derivatives with respect to the fit's coordinates."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from labctl.analysis.fitting.model.parameters import Values
from labctl.analysis.fitting.model.readings import Indices
from labctl.analysis.theory.arrays import Floats

Gain = tuple[Floats, dict[str, Floats]]


class Shape(Protocol):
    def gain(self, values: Values, angle: Floats, sweep: Indices, wanted: Collection[str]) -> Gain:
        """The power pattern for each row of values, and its slopes. A slope that is left out is zero."""


@dataclass(frozen=True)
class Isotropic:
    """A point receiver."""

    def gain(self, values: Values, angle: Floats, sweep: Indices, wanted: Collection[str]) -> Gain:
        return np.ones((len(values["length"]), angle.size)), {}


@dataclass(frozen=True)
class PlaneWave:
    """The paper's sinc x Dirichlet."""

    segments: int

    def gain(self, values: Values, angle: Floats, sweep: Indices, wanted: Collection[str]) -> Gain:
        turned = angle + values["rail_zero"]
        offset = values["angle"] - np.sin(turned)
        segment = np.sqrt(values["length"]) / self.segments
        field, by_element = _sinc(segment * offset)
        by_array: Floats | float = 0.0
        if self.segments > 1:
            # Counted from the nearest grating lobe, the denominator never vanishes. The sign is squared away.
            cycles = values["pitch"] * offset
            cycles -= np.rint(cycles)
            (top, by_top), (bottom, by_bottom) = _sinc(self.segments * cycles), _sinc(cycles)
            array = top / bottom
            by_array = field * (self.segments * by_top - array * by_bottom) / bottom
            field, by_element = field * array, by_element * array
        if not wanted:
            return field**2, {}
        by_element, by_array = 2 * field * by_element, 2 * field * by_array
        slopes = {
            "angle": by_element * segment + by_array * values["pitch"],
            "length": by_element * offset * (segment / (2 * values["length"])),
            "pitch": by_array * offset,
        }
        if "rail_zero" in wanted:
            slopes["rail_zero"] = -slopes["angle"] * np.cos(turned)
        return field**2, slopes


@dataclass(frozen=True)
class GaussianBeam:
    """A beam without nulls or sidelobes, which the theory has to beat. `length` sets its width."""

    in_sine: bool

    def gain(self, values: Values, angle: Floats, sweep: Indices, wanted: Collection[str]) -> Gain:
        turned, sine = angle + values["rail_zero"], values["angle"]
        stretch: Floats | float = 1.0
        if self.in_sine:
            offset = sine - np.sin(turned)
        else:
            offset = (np.arcsin(sine) - turned + math.pi) % math.tau - math.pi
            stretch = 1 / np.sqrt(1 - sine**2 + 1e-9)
        rate = -3.5 * offset  # about the half-power width of a cell of this length
        gain = np.exp(rate * offset * values["length"])
        return gain, {"angle": gain * rate * (2 * stretch * values["length"]), "length": gain * rate * offset}


def _sinc(x: Floats) -> tuple[Floats, Floats]:
    """sin(pi x) / (pi x) and its slope."""
    phase = math.pi * np.where(np.abs(x) < 1e-9, 1e-9, x)
    value = np.sin(phase) / phase
    return value, math.pi * (np.cos(phase) - value) / phase

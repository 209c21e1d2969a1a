"""Matches the peaks of an LO level scan with the model's maxima of the slope, and chooses between them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from labctl.analysis.theory.planning.lo_maxima import (
    LoMaxima,
    LoMaximum,
    describe,
    maxima_or_none,
    plausible,
    slope_at,
    under_even_lo,
)
from labctl.analysis.theory.receiver import Receiver
from labctl.analysis.theory.wording import with_prefix
from labctl.analysis.tuning import peaks
from labctl.analysis.tuning.beat_levels import amplitudes
from labctl.analysis.tuning.tune_readings import Readings, root_milliwatts

_LEAST_DIP = 0.1  # of the beat beside it: more than a wandering gain makes
_DIP_SIGMAS = 6
_MODEL_ERROR_DB = 8.0  # in the field of a maximum, from rates that nobody has measured

Place = Literal["inside", "below", "above", "unseen"]


@dataclass(frozen=True)
class Expected:
    """What the bench file's model says of the slope, and the LO's V/m per sqrt(mW) that turns it into dBm."""

    maxima: LoMaxima
    field: float
    kept: Callable[[float], float]  # at an LO field, the least share of the slope that other rates leave

    @classmethod
    def of(cls, receiver: Receiver, field: float, *, calibrated: bool) -> "Expected | None":
        """None where the model has no maximum, as for "measured" atoms."""

        def kept(at: float) -> float:
            benches = (receiver, *plausible(receiver, calibrated=calibrated))
            slopes = [slope_at(under_even_lo(each, at), receiver.beat_frequency) for each in benches]
            return min(map(abs, slopes)) / abs(slopes[0]) if slopes[0] else 0.0

        maxima = maxima_or_none(receiver, calibrated=calibrated)
        return cls(maxima, field, kept) if maxima else None

    def level(self, maximum: LoMaximum) -> float:
        return 20 * math.log10(maximum.field / self.field)

    def assured_db(self, measured: "Measured | None") -> float:
        """The measured SNR, less what other plausible rates would cost at that level."""
        if measured is None:
            return -math.inf
        kept = self.kept(self.field * root_milliwatts(measured.level))
        return measured.snr_db + 20 * math.log10(max(kept, 1e-6))


@dataclass(frozen=True)
class Measured:
    """The best level of one lobe of the scan, in dBm."""

    level: float
    snr_db: float
    place: Place  # of the lobe's top against the levels scanned


@dataclass(frozen=True)
class Maximum:
    """One maximum of the slope. The scan may not reach it, and the model may lack it."""

    name: Literal["lower", "upper", "only"]
    measured: Measured | None
    model: LoMaximum | None
    model_level: float | None  # dBm
    model_place: Place
    field: float  # V/m per sqrt(mW)

    @property
    def place(self) -> Place:
        if self.measured:
            return self.measured.place
        return "unseen" if self.model_place == "inside" else self.model_place

    def to_dict(self) -> dict[str, Any]:
        seen = self.measured
        return {
            "name": self.name,
            "place": self.place,
            "level_dbm": seen and seen.level,
            "field_v_per_m": seen and self.field * root_milliwatts(seen.level),
            "snr_db": seen and seen.snr_db,
            "model": self.model and self.model.to_dict() | {"level_dbm": self.model_level},
        }

    def __str__(self) -> str:
        seen = self.measured
        if seen and self.place == "inside":
            text = f"{self._at(seen.level)}, SNR {seen.snr_db:.1f} dB"
            if self.model_level is None or abs(self.model_level - seen.level) < _MODEL_ERROR_DB:
                return text
            outside = f", {self.model_place} the allowed levels" * (self.model_place != "inside")
            return f"{text}; the model has {self._at(self.model_level)}{outside}"
        text = "no peak in the scan" if self.place == "unseen" else f"{self.place} the allowed levels"
        if seen:
            text += f", SNR {seen.snr_db:.1f} dB at {seen.level:z.1f} dBm"
        return text if self.model_level is None else f"{text}; the model has {self._at(self.model_level)}"

    def _at(self, level: float) -> str:
        return f"{level:z.1f} dBm ({with_prefix(self.field * root_milliwatts(level), 'V/m')})"


def lobes(ladder: Readings, averages: int) -> list[Readings]:
    """The ladder by rising level, cut at the beat's deepest clear dip, where the slope changes its sign."""
    rows = np.sort(ladder, order="lo_level_dbm")
    heights = amplitudes(rows, averages)
    depths = peaks.prominences(-heights)
    clear = depths > _LEAST_DIP * (heights + depths) + _DIP_SIGMAS * rows["sigma"] * averages**0.25
    if not clear.any():
        return [rows]
    cut = int(np.argmax(depths * clear))
    return [rows[: cut + 1], rows[cut:]]


def match(measured: Sequence[Measured], expected: Expected, lowest: float, highest: float) -> list[Maximum]:
    """The one or two maxima, by rising level, from the lobes of a scan between these levels."""
    models: list[LoMaximum | None] = list(expected.maxima.maxima)
    seen: list[Measured | None] = list(measured)
    lower, upper = (expected.level(expected.maxima.maxima[end]) for end in (0, -1))
    if measured[1:] and measured[0].place == "inside" and measured[0].level > upper - _MODEL_ERROR_DB / 2:
        # A laser beside the line gives the upper maximum two flanks, and both survive.
        seen = [max(measured, key=lambda lobe: lobe.snr_db)]
    if len(seen) < len(models):
        assert seen[0]
        # A scan that ends on a rise points to the next maximum that way, however near the other lies.
        rises = seen[0].place == "above"
        is_upper = seen[0].level > (lower + _MODEL_ERROR_DB if rises else upper - _MODEL_ERROR_DB)
        seen.insert(0 if is_upper else 1, None)
    elif len(models) < len(seen):
        models.insert(0, None)  # the lower one is that which rates can remove
    found = []
    names: tuple[Literal["lower", "upper", "only"], ...] = ("lower", "upper") if seen[1:] else ("only",)
    for name, lobe, model in zip(names, seen, models, strict=True):
        level = expected.level(model) if model else None
        place: Place = "unseen"
        if level is not None:
            place = "below" if level < lowest else "above" if level > highest else "inside"
        found.append(Maximum(name, lobe, model, level, place, expected.field))
    return found


def recommend(maxima: Sequence[Maximum], expected: Expected) -> Maximum:
    """The upper maximum, unless it is out of reach or the model prefers the lower: then the more assured."""
    upper = maxima[-1]
    if upper.place == "inside" and upper.model is expected.maxima.recommended:
        return upper
    if len(reached := [maximum for maximum in maxima if maximum.measured]) == 1:
        return reached[0]
    return max(maxima, key=lambda maximum: expected.assured_db(maximum.measured))


def advice(expected: Expected, chosen: Maximum | None) -> str:
    text = f"By the bench file's model: {describe(expected.maxima)}"
    if chosen and chosen.model is not expected.maxima.recommended:
        return f"{text} Within the levels allowed, the scan shows the {chosen.name} one to be the safer."
    return text


def choice_warnings(maxima: Sequence[Maximum], chosen: Maximum) -> list[str]:
    if len(maxima) < 2 or chosen.measured is None:
        return []
    lower, upper = maxima
    if chosen is lower and upper.place == "above":
        return [
            "The level chosen belongs to the slope's lower maximum, which a little dephasing can remove. The "
            "upper one lies above the allowed levels: move the horn closer, or raise "
            "instruments.lo.max_power or --highest-lo if that is safe."
        ]
    if chosen is upper and lower.measured and (gain := lower.measured.snr_db - chosen.measured.snr_db) > 1:
        return [
            f"{lower.measured.level:z.1f} dBm gave {gain:.1f} dB more SNR, but belongs to the slope's lower "
            "maximum, which a little dephasing can remove. Use it only if you tune again before each run."
        ]
    return []

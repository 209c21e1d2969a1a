"""What the atoms' rates decide on a bench, and how far that can be off while nobody has measured them."""

from dataclasses import dataclass, field, replace
from typing import Any

from labctl.analysis.errors import InputError
from labctl.analysis.theory.planning.eit_line import EitLine, bandwidth, eit_line
from labctl.analysis.theory.planning.lo_maxima import (
    NO_MAXIMA,
    LoMaxima,
    maxima_or_none,
    plausible,
    slope_at,
    steady_maxima,
)
from labctl.analysis.theory.receiver import Horn, Receiver
from labctl.analysis.theory.response.sensitivity import decibels, snr

_KEYS = ("eit_height_w", "eit_width_hz", "bandwidth_hz", "best_lo_field_v_per_m")
_RANGES = ("snr_range_db", "best_lo_field_range_v_per_m")


@dataclass(frozen=True)
class Ranges:
    """The lowest and the highest over the bench's own rates and the plausible ones."""

    snr_db: tuple[float, float]
    best_lo_field: tuple[float, float] | None
    crosses_null: bool  # the slope changes its sign, so that for rates in between there is no beat


@dataclass(frozen=True)
class Outlook:
    """`missing` says, for each key of `to_dict` that is None, why it is."""

    calibrated: bool
    line: EitLine | None = None
    bandwidth: float | None = None
    maxima: LoMaxima | None = None
    ranges: Ranges | None = None
    missing: dict[str, str] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        line, ranges = self.line, self.ranges
        return {
            "eit_height_w": line and line.height,
            "eit_width_hz": line and line.width,
            "bandwidth_hz": self.bandwidth,
            **(self.maxima.to_dict() if self.maxima else NO_MAXIMA),
            "calibrated": self.calibrated,
            "snr_range_db": ranges and list(ranges.snr_db),
            "snr_range_crosses_null": ranges and ranges.crosses_null,
            "best_lo_field_range_v_per_m": ranges and ranges.best_lo_field and list(ranges.best_lo_field),
            "missing": dict(self.missing),
        }


def outlook(receiver: Receiver, window: float, *, calibrated: bool, responds: bool) -> Outlook:
    if receiver.atoms.model == "measured":
        reason = '"measured" atoms are known at one operating point only'
        return Outlook(calibrated, missing=dict.fromkeys((*_KEYS, *_RANGES), reason))
    alternatives = plausible(receiver, calibrated=calibrated)
    maxima = maxima_or_none(receiver, calibrated=calibrated)
    line, speed = eit_line(receiver), bandwidth(receiver) if responds else None
    ranged = responds and alternatives and not calibrated
    ranges = _ranges(receiver, alternatives, maxima, window) if ranged else None
    no_line, no_maximum = (
        "the coupling laser opens no line",
        "the slope has no maximum against the LO's field",
    )
    no_range = "the rates are calibrated" if calibrated else '"paper" atoms have no transit and no dephasing'
    reasons = {
        "eit_height_w": no_line,
        "eit_width_hz": no_line,
        "bandwidth_hz": "the beat never falls by 3 dB" if responds else "there is no beat",
        "best_lo_field_v_per_m": no_maximum,
        "snr_range_db": no_range if responds else "there is no beat",
        "best_lo_field_range_v_per_m": no_maximum if ranges else no_range if responds else "there is no beat",
    }
    values = Outlook(calibrated, line, speed, maxima, ranges).to_dict()
    missing = {key: reason for key, reason in reasons.items() if values[key] is None}
    return Outlook(calibrated, line, speed, maxima, ranges, missing)


def _ranges(
    receiver: Receiver, alternatives: list[Receiver], maxima: LoMaxima | None, window: float
) -> Ranges:
    benches = [receiver, *alternatives]
    # The horns cost all rates about the same, and one plane wave is much quicker to solve.
    simple = benches if receiver.branches else [_on_the_beam(each) for each in benches]
    ratios = [float(snr(each, window)) for each in simple]
    geometry = float(snr(receiver, window)) / ratios[0] if ratios[0] else 1.0
    levels = [float(decibels(geometry * ratio)) for ratio in ratios]
    signs = {slope_at(each, 0.0).real > 0 for each in benches}
    fields = None
    if maxima:
        best = maxima.recommended.field
        found = [best, *(_nearest_maximum(each, best) for each in alternatives)]
        fields = (min(found), max(found))
    return Ranges((min(levels), max(levels)), fields, len(signs) > 1)


def _on_the_beam(receiver: Receiver) -> Receiver:
    return replace(receiver, lo=Horn(receiver.lo.field), signal=Horn(receiver.signal.field))


def _nearest_maximum(receiver: Receiver, near: float) -> float:
    try:
        fields = [field for field, _ in steady_maxima(receiver, least_field=near / 3)]
    except InputError:
        return near
    return min(fields, key=lambda field: max(field / near, near / field))

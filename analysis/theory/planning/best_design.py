"""Optimises cell length, segments and LO level for SNR, both exactly and by the paper's closed forms."""

import math
from dataclasses import dataclass, replace
from typing import Any

from labctl.analysis.theory.arrays import as_float
from labctl.analysis.theory.planning.caveats import caveats, grating_lobe_caveat
from labctl.analysis.theory.planning.design_limits import (
    LONGEST,
    Limits,
    edges_reached,
    lo_span,
    nearby_horns,
)
from labctl.analysis.theory.planning.design_search import MOST_SEGMENTS, Choice, Search
from labctl.analysis.theory.planning.lo_maxima import NO_MAXIMA, LoMaxima, describe, maxima_or_none
from labctl.analysis.theory.receiver import Receiver
from labctl.analysis.theory.response.closed_forms import PAPER_WINDOW, ClosedForms

_TABLE_LENGTH = 1.0  # m: bounds the joint search where no overall length is given


@dataclass(frozen=True)
class Design:
    """Each choice varies what it is named after and keeps the rest. `joint` varies everything."""

    window: float
    present: Choice
    length: Choice  # of a single cell
    closed_form_length: float
    segments: Choice | None  # None where the bench's length of vapor cannot meet the limits
    closed_form_segments: float
    lo: Choice
    joint: Choice
    warnings: tuple[str, ...]
    maxima: LoMaxima | None = None  # of the bench's own cell; None where the atoms have none

    def to_dict(self) -> dict[str, Any]:
        """Return the fields of `labctl design --json`.

        Returns
        -------
        dict
            The designs `present`, `length`, `segments`, `lo` and `joint`, each a dict with the unit in each
            key, and `lo_maxima`, `best_lo_field_v_per_m`, `lo_advice`, `atoms_model`, `window_s` and
            `warnings`.

        Examples
        --------
        >>> labctl.design("paper").to_dict()["present"]["length_m"]
        0.16
        """
        length = {"closed_form_m": self.closed_form_length, "exact_m": self.length.receiver.cell.length}
        segments = self.segments.to_dict() if self.segments else dict.fromkeys(self.present.to_dict())
        return {
            "atoms_model": self.present.receiver.atoms.model,
            "window_s": self.window,
            "present": self.present.to_dict(),
            "length": length | self.length.to_dict(),
            "segments": {"closed_form": self.closed_form_segments, "exact": segments["segments"]} | segments,
            "lo": self.lo.to_dict(),
            "joint": self.joint.to_dict(),
            **(self.maxima.to_dict() if self.maxima else NO_MAXIMA),
            "lo_advice": self.maxima and describe(self.maxima),
            "warnings": list(self.warnings),
        }


def design_receiver(
    receiver: Receiver,
    limits: Limits | None = None,
    window: float = PAPER_WINDOW,
    *,
    keep_gap: bool = False,
    calibrated: bool = False,
) -> Design:
    """Designs for even segments in plane waves. The gap follows the paper's rule unless `keep_gap` is set."""
    limits, window = limits or Limits(), as_float("window", window)
    maxima = maxima_or_none(receiver, calibrated=calibrated)
    lo_fields = lo_span(receiver, limits, maxima)
    search = Search(receiver, limits, window, lo_fields)
    length = search.best_length()
    segments = search.best_segments(receiver.cell.gap if keep_gap else None)
    lo = search.best_lo(search.start, lo_fields)
    room = limits.overall_length or max(_TABLE_LENGTH, search.shortest_cell())
    on_table = Search(receiver, replace(limits, overall_length=room), window, lo_fields)
    joint = on_table.best_of_all(replace(on_table.best_length(), lo=lo.lo))
    forms = ClosedForms.of(replace(search.start, frequency=search.band[-1]), window)
    # The paper's limit is a width in sine, and it bites at the bottom of the band.
    closed_form = forms.best_length((limits.beamwidth or math.inf) * search.band[0] / search.band[-1])
    sentences = (*caveats(joint), *edges_reached(joint, limits, room), *nearby_horns(joint, receiver))
    warnings = [f"In the joint design: {sentence}" for sentence in sentences]
    if segments is not None:
        at_top = replace(segments, frequency=search.band[-1])
        warnings += [f"With the best segments: {sentence}" for sentence in grating_lobe_caveat(at_top)]
    if segments is None:
        warnings.append("No number of segments of this cell.length meets the limits. See the joint design.")
    elif segments.cell.segments == MOST_SEGMENTS:
        warnings.append(f"The search ends at {MOST_SEGMENTS} segments, where the SNR still rises.")
    if length.cell.length == LONGEST:
        warnings.append(f"The search ends at {LONGEST:g} m of vapor, where the SNR still rises.")
    return Design(
        window=window,
        present=search.choice(search.start),
        length=search.choice(length),
        closed_form_length=min(closed_form, limits.overall_length or math.inf),
        segments=None if segments is None else search.choice(segments),
        closed_form_segments=float(forms.best_segments(receiver.cell.length)),
        lo=search.choice(lo),
        joint=search.choice(joint),
        warnings=tuple(warnings),
        maxima=maxima,
    )

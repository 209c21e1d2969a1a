"""Checks a horn's angles and paths against its limits and keep-out arcs, in degrees."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from labctl.analysis.errors import InputError


@dataclass(frozen=True)
class Travel:
    role: str  # names the bench file's keys in messages
    limits: tuple[float, float] = (-math.inf, math.inf)
    keep_out: Sequence[Sequence[float]] = ()

    def check_angle(self, angle: float) -> None:
        low, high = self.limits
        if not (math.isfinite(angle) and low <= angle <= high):
            key, limit = ("min_angle", low) if angle < low else ("max_angle", high)
            raise InputError(
                f"{angle:g} deg is past instruments.{self.role}.{key}, {limit:g} deg. "
                "Stay inside it, or widen it if the rail is free there."
            )
        self._check_arcs(angle, angle)

    def check_path(self, start: float, angles: Iterable[float]) -> None:
        """Refuse a path that ends a move past a limit, or that crosses an arc."""
        for here, there in itertools.pairwise([self._way_out(start), *angles]):
            self.check_angle(there)
            self._check_arcs(min(here, there), max(here, there))

    def _way_out(self, angle: float) -> float:
        """Homing, or a step's rounding, can leave the horn inside an arc. It may leave by the nearer edge."""
        if self.keep_out and not math.isfinite(angle):
            raise InputError(
                f"{self.role} does not tell where it stands, so instruments.{self.role}.keep_out cannot be "
                "kept. Give it a position first."
            )
        for start, end in self.keep_out:
            if 0 < (inside := (angle - start) % 360) < end - start:
                turns = 360 * round((angle - inside - start) / 360)
                return turns + (start if inside < (end - start) / 2 else end)
        return angle

    def _check_arcs(self, low: float, high: float) -> None:
        for start, end in self.keep_out:
            turns = 360 * math.floor((high - start) / 360)  # the same arc, a whole turn on
            if low < end + turns and high > start + turns:
                what = (
                    f"{low:g} deg lies in" if low == high else f"The path over {low:g} to {high:g} deg enters"
                )
                raise InputError(
                    f"{what} instruments.{self.role}.keep_out, {start:g} to {end:g} deg. "
                    "Keep the horn and the sweep on one side of that arc."
                )

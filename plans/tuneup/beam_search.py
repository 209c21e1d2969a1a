"""Finds the LO angle at which the beat note is strongest, and moves the horn there."""

import numpy as np

from labctl.analysis.tuning.beat_levels import beam_angle, is_clear
from labctl.analysis.tuning.tune_readings import NoResult, Readings
from labctl.plans.core.approach import Approach
from labctl.plans.core.experiment import find_beat
from labctl.plans.core.stubs import Plan
from labctl.plans.tuneup.station import Station, horn_angle

_CLOSE_POINTS = 7
_UNEVEN = 0.15  # of the beat on the beam: flanks that differ by more put the horn beside it


class Beam:
    """Searches for the beam's peak on the rising grid `angles`. A single angle is taken as the peak."""

    def __init__(self, station: Station, horn: Approach, angles: list[float]) -> None:
        self.station, self.horn, self.angles = station, horn, angles
        self.step = angles[1] - angles[0] if len(angles) > 1 else 0.0
        self.angle = self._within(horn_angle(station.bench, None))

    def find(self) -> Plan[None]:
        yield from find_beat(
            self.station.recorder, self.horn, list(dict.fromkeys([self.angle, *self.angles]))
        )
        if self.step:
            rows = yield from self._visit(self.angles)
            if not is_clear(rows, self.station.averages).any():
                raise NoResult("no beat")
            best = self.angles[int(rows["amplitude"].argmax())]
            ends = (self._within(best + side * 0.8 * self.step) for side in (-1, 1))
            rows = yield from self._visit(np.linspace(next(ends), next(ends), _CLOSE_POINTS).tolist())
            self.angle = self._within(beam_angle(rows))
        yield from self.horn.go(self.angle)

    def holds(self) -> Plan[bool]:
        """Whether the horn is still at the peak: the beat falls equally on both sides."""
        if not self.step:
            return True
        rows = yield from self._visit([self._within(self.angle + side * self.step) for side in (-1, 1, 0)])
        below, above, middle = rows["amplitude"]
        return bool(
            max(below, above) < middle and abs(below - above) < _UNEVEN * middle + 4 * rows["sigma"].max()
        )

    def _visit(self, angles: list[float]) -> Plan[Readings]:
        self.station.begin("beam")
        for angle in angles:
            yield from self.horn.go(angle)
            yield from self.station.take()
        return self.station.readings[-len(angles) :]

    def _within(self, angle: float) -> float:
        return min(max(angle, self.angles[0]), self.angles[-1])

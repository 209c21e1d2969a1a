"""Scans a laser's piezo across the EIT line and the Autler-Townes doublet, with positions in volts.

Every scan runs upward, so that the piezo's hysteresis is the same in all of them.
"""

import math
from collections.abc import Iterable

import numpy as np
from bluesky.utils import Msg

from labctl.analysis.tuning import peaks, spectra
from labctl.analysis.tuning.spectra import Doublet, Line
from labctl.analysis.tuning.tune_readings import NoResult, Readings, light, scans
from labctl.devices.protocols import ScannableLaser
from labctl.plans.core.stubs import Plan, perform, put
from labctl.plans.tuneup.station import Station

SEARCH_POINTS, EVEN_SEARCH_POINTS, LINE_POINTS = 15, 81, 17
FINEST_SEARCH = 1 / 400  # of the span
MOST_ZOOMS = 5
STEPS_IN_A_WIDTH = 4.5
LONGEST_WALK = 50  # points
LO_DETUNINGS = [30e3 * 3**power for power in range(7)]  # Hz


class LaserScan:
    """Piezo scans of one laser. Offsets are in volts from the starting voltage, and within `span`."""

    def __init__(self, station: Station, laser: ScannableLaser, span: float) -> None:
        self.station, self.laser, self.span = station, laser, span

    def light_at(self, offset: float) -> Plan[float]:
        offset = round(min(max(offset, -self.span), self.span), 6)
        yield Msg("checkpoint")
        yield from perform(lambda: self.laser.detune(offset))
        self.station.settings["piezo_offset_v"].put(offset)
        row = yield from self.station.take()
        if row["clipped"].any():
            raise NoResult("clipped")
        return float(light(row)[0])

    def trace(self, stage: str, offsets: Iterable[float]) -> Plan[None]:
        self.station.begin(stage)
        for offset in offsets:
            if abs(offset) <= self.span:
                yield from self.light_at(float(offset))

    def find_line(self) -> Plan[Line]:
        # Dense near the lock point, where the line should be, and so fit for a line of any width.
        side = self.span * np.geomspace(FINEST_SEARCH, 1, SEARCH_POINTS)
        yield from self.trace("search", [*-side[::-1], 0.0, *side])
        try:
            line = spectra.outline_line(self.station.readings)
        except NoResult:
            yield from self.trace("search", np.linspace(-self.span, self.span, EVEN_SEARCH_POINTS))
            line = spectra.outline_line(self.station.readings)
        for _ in range(MOST_ZOOMS):
            yield from self.trace(
                "line", line.peak.position + line.peak.width * np.linspace(-1, 1, LINE_POINTS)
            )
            line = spectra.outline_line(self.station.readings)
            if spectra.is_well_sampled(self.station.readings, line):
                break
        return spectra.find_line(self.station.readings)

    def doublet(
        self, stage: str, line: Line, middle: float, splitting: float, width: float
    ) -> Plan[Doublet | None]:
        """Scan the doublet's two peaks where they are expected. If none is found, scan a wider range."""
        for margin, step in ((0.7, width / STEPS_IN_A_WIDTH), (2.0, width / STEPS_IN_A_WIDTH / 1.5)):
            self.station.begin(stage)
            offset = -self.span
            for count, side in enumerate((-1, 1), start=1):
                start = max(offset, middle + side * splitting / 2 - margin * width)
                offset = yield from self._walk(line, stage, start, step, count)
            found = spectra.doublet_in(self._latest(stage), line)
            if found and math.isfinite(found.sigma):
                return found
        return None

    def _walk(self, line: Line, stage: str, offset: float, step: float, count: int) -> Plan[float]:
        """Go on until the scan has passed `count` peaks. Returns the next offset."""
        for _ in range(LONGEST_WALK):
            if offset > self.span:
                break
            height = (yield from self.light_at(offset)) - line.baseline
            offset += step
            heights = light(self._latest(stage)) - line.baseline
            tops = peaks.tops(heights, line.least_peak)
            if len(tops) >= count and (height < 0.4 * heights[tops[-1]] or height > heights[-2]):
                break
        return offset

    def _latest(self, stage: str) -> Readings:
        return scans(self.station.readings, stage)[-1]

    def move_doublet(self, line: Line, doublet: Doublet) -> Plan[None]:
        """Scan the doublet with the LO detuned up, down and up again, to calibrate the piezo in Hz/V."""
        width = doublet.left.width
        speed = yield from self._doublet_speed(doublet, line)
        shift = min(0.75 * width, 0.2 * doublet.splitting)
        detuning = float(f"{min(shift / abs(speed), LO_DETUNINGS[-1]):.2g}")
        for sign in (1, -1, 1):
            yield from self._detune_lo(sign * detuning)
            middle = doublet.middle + sign * detuning * speed
            splitting = math.hypot(doublet.rabi(line), 2 * (middle - line.peak.position))
            yield from self.doublet("axis", line, middle, splitting, 1.15 * width)
        yield from self._detune_lo(0.0)

    def _doublet_speed(self, doublet: Doublet, line: Line) -> Plan[float]:
        """Estimate the doublet's shift with LO detuning, in V/Hz, from the transmission on one flank."""
        self.station.begin("flank")
        peak, side = max((doublet.left, -1), (doublet.right, 1), key=lambda pair: pair[0].height)
        for detuning in LO_DETUNINGS:
            levels = []
            for sign in (1, -1):
                yield from self._detune_lo(sign * detuning)
                levels.append((yield from self.light_at(peak.position + side * peak.width / 2)))
            if abs(levels[0] - levels[1]) > max(0.12 * peak.height, 5 * line.noise):
                return float(side * (levels[0] - levels[1]) / peak.steepness / (2 * detuning))
        yield from self._detune_lo(0.0)
        raise NoResult("The doublet does not move.")

    def _detune_lo(self, hertz: float) -> Plan[None]:
        bench = self.station.bench
        yield from put(bench.lo.frequency, bench.receiver.frequency + hertz)
        self.station.settings["lo_detuning_hz"].put(hertz)

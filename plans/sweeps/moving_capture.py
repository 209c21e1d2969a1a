"""Measures one point while the horn moves, and interpolates its angle between two position readings.

A fix is one such reading of the rail's angle, with its time.
"""

import math
import statistics
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from bluesky.utils import Msg

from labctl.devices import abilities
from labctl.devices.protocols import FlyingPositioner
from labctl.devices.roles.signals import Value
from labctl.devices.roles.stage_state import Fix
from labctl.plans.core.recorder import Recorder
from labctl.plans.core.stubs import Plan, perform, read_values

T = TypeVar("T")
REMEMBERED = 25  # captures, from which the pace is known


def locate(before: Fix, after: Fix, moment: float, speed: float) -> tuple[float, float]:
    """The angle at a moment between two fixes, and the most by which it can be off.

    The bound needs only that the horn neither turned back nor went faster than `speed`, so it holds on a
    ramp and after a stall too.
    """
    way, seconds = abs(after.angle - before.angle), after.time - before.time
    if not way:
        return before.angle, 0.0
    speed = max(speed, way / seconds)
    gone = way * min(max((moment - before.time) / seconds, 0.0), 1.0)
    least = max(way - speed * (after.time + after.uncertainty - moment), 0.0)
    most = min(speed * (moment - before.time + before.uncertainty), way)
    return before.angle + math.copysign(gone, after.angle - before.angle), max(gone - least, most - gone)


def ask(rail: FlyingPositioner, question: Callable[[], T]) -> Plan[T | None]:
    """Run `question` on the rail's worker. None if a pause cut it short, or the plan is only being listed."""
    answers: list[T] = []
    yield from perform(lambda: rail.submit(lambda: answers.append(question())))
    return answers[-1] if answers else None


@dataclass(frozen=True)
class Timing:
    """The timing of one capture, in seconds."""

    lead: float  # from the trigger to the middle of the record
    tail: float  # from there until the digitizer is done
    span: float  # from the first light of the point to the last
    asking: float  # for one fix
    fix: float  # the uncertainty of the rail's fixes
    uncertainty: float  # that of the angle, as a time


class MovingCapture:
    """A readable that stands in for the rail. It gives the angle and bench health at the last capture."""

    parent = None

    def __init__(self, recorder: Recorder, rail: FlyingPositioner) -> None:
        self._recorder, self._bench, self._rail = recorder, recorder.bench, rail
        self.name = self._bench.rail.name
        self.hints = {"fields": [self.name]}
        self.angle = Value(name=self.name, units="deg", precision=4)
        self.uncertainty = Value(name="angle_uncertainty_deg", units="deg", precision=4)
        self.smear = Value(name="smear_deg", units="deg", precision=4)
        self.speed = Value(name="speed_deg_per_s", units="deg/s", precision=3)
        self._values = (self.angle, self.uncertainty, self.smear, self.speed)
        self._health: dict[str, Any] = {}
        self._timings: deque[Timing] = deque(maxlen=REMEMBERED)
        self.last_fix: Fix | None = None
        self.fault, self.clipped = "", False
        self.paused = False  # since this was last cleared, so the rail has stopped and RF was off

    def pause(self) -> None:
        self.paused = True

    def resume(self) -> None:
        """Do nothing: after a pause the plan starts a new flight."""

    def describe(self) -> dict[str, Any]:
        return {
            key: about
            for part in (*self._values, self._recorder.health)
            for key, about in part.describe().items()
        }

    def read(self) -> dict[str, Any]:
        health = {key: {"value": value, "timestamp": time.time()} for key, value in self._health.items()}
        return {key: reading for value in self._values for key, reading in value.read().items()} | health

    def usual(self, name: str) -> float:
        """The median of one field of `Timing`."""
        return float(statistics.median([getattr(timing, name) for timing in self._timings] or [0.0]))

    def jitter(self) -> float:
        """The 75th percentile of the captures' timing uncertainty, less that of a usual fix, in s."""
        spread = sorted(timing.uncertainty for timing in self._timings)
        return max(spread[3 * len(spread) // 4 - 1] - self.usual("fix"), 0.0)

    def take(self, before: Fix, speed: float) -> Plan[None]:
        """Trigger the digitizer right after the fix `before`. The result is void if `paused` is then set."""
        bench, recorder = self._bench, self._recorder
        self.fault = ""
        began = bench.clock.now()
        yield Msg("trigger", bench.digitizer, group="take")
        yield Msg("wait", group="take")
        ended = bench.clock.now()
        self.last_fix = after = yield from ask(self._rail, self._rail.fix)
        asking = bench.clock.now() - ended
        self._health = yield from read_values(recorder.health)
        values = yield from read_values(bench.digitizer)
        if after is None or self.paused:
            return
        self.fault = self._health["fault"]
        self.clipped = bool(values.get(recorder.fields.get("clipped", "")))
        moment = values.get(recorder.fields.get("time", ""), math.nan)
        self._place(before, after, speed, (began, moment, ended), asking)

    def _place(
        self, before: Fix, after: Fix, speed: float, times: tuple[float, float, float], asking: float
    ) -> None:
        began, moment, ended = times
        averaging, span = abilities.averaging(self._bench.digitizer), ended - began
        if not began <= moment <= ended:  # a foreign digitizer, whose record may lie anywhere
            moment = (began + ended) / 2
        elif averaging and averaging.averages.get() == 1:
            span = float(averaging.window.get()) or span
        lead, tail = moment - began, ended - moment
        # A delay in the exchange that stamps the record lengthens both; ranging or a retry, only one.
        delay = max(min(lead - self.usual("lead"), tail - self.usual("tail")), 0.0) if self._timings else 0.0
        angle, uncertainty = locate(before, after, moment, speed)
        measured = abs(after.angle - before.angle) / max(after.time - before.time, 1e-9)
        self.angle.put(angle)
        self.uncertainty.put(uncertainty + measured * delay)
        self.smear.put(measured * span)
        self.speed.put(measured)
        fix = max(before.uncertainty, after.uncertainty)
        self._timings.append(Timing(lead, tail, span, asking, fix, fix + delay))

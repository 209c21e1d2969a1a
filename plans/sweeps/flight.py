"""The motion of a fly sweep: chooses the speed, triggers at each angle, and retakes failed points.

A flight is one continuous move. A fix is one reading of the rail's angle, with its time.
"""

import functools
import statistics
from collections import deque
from collections.abc import Callable, Sequence

from bluesky.utils import Msg

from labctl.analysis.errors import InputError, InstrumentError
from labctl.devices.protocols import FlyingPositioner
from labctl.devices.roles.stage_state import Fix
from labctl.plans.core.approach import Approach
from labctl.plans.core.health import TAKES
from labctl.plans.core.recorder import Recorder
from labctl.plans.core.stubs import Plan, perform
from labctl.plans.sweeps.moving_capture import REMEMBERED, MovingCapture, ask

PACE_CAPTURES, PACE_SECONDS = 5, 1.0  # the pace is measured until either is reached
HEADROOM = 1.15  # in the speed, to catch up after a delay and to stay clear of the bounds
RAMP_SECONDS = 0.05  # kept free at each end of a flight; a longer ramp shows in the fixes
EXTRA_UNCERTAINTY = 0.2  # of the smear's bound: what a delay or a ramp may add to the usual uncertainty
LONGEST_SLEEP = 0.5  # seconds between position readings
SHORT_FLIGHT = 10  # points; after two such flights in a row, the next is slower
SLOWER = 0.7
FLIGHTS_FOR_A_POINT = 2  # then it is taken at rest
WORTH_FLYING = 1.5  # times the least that a step can take


class Flight:
    """Measures a fly sweep's points in order. Each stores its true angle, at most one spacing off."""

    def __init__(
        self,
        recorder: Recorder,
        rail: FlyingPositioner,
        angles: Sequence[float],
        top_speed: float,
        smear: float,
    ) -> None:
        self._recorder, self._rail, self._clock = recorder, rail, recorder.bench.clock
        self._angles, self._top_speed, self._smear = angles, top_speed, smear
        self._spacing, self._direction = abs(angles[1] - angles[0]), 1 if angles[1] > angles[0] else -1
        self._least_speed = getattr(rail, "least_speed", 0.0) / abs(rail.gear_ratio)
        self._capture = MovingCapture(recorder, rail)
        self._left: deque[int] = deque()
        self._cycles: deque[float] = deque(maxlen=REMEMBERED)  # seconds for a point, without waiting
        self._caution, self._short_flights = 1.0, 0
        self._horn = Approach(self._rail, self._direction)

    def run(self, points: Sequence[int]) -> Plan[None]:
        self._left.extend(points)
        if not self._left:
            return
        yield Msg("null", self._capture)  # the RunEngine tells what it has seen of a pause
        for _ in range(TAKES):
            if not (self._cycles or (yield from self._measure_pace())):
                return
        if not self._cycles:
            raise InstrumentError(
                f"{self._rail.name}: a fault or a pause came at each of {TAKES} tries to time the bench. "
                "See the warnings, or use --mode step."
            )
        failures, told = 0, False
        while self._left:
            point, speed = self._left[0], self._speed()
            too_slow = (
                speed < self._least_speed or self._spacing / speed > WORTH_FLYING * self._step_seconds()
            )
            if too_slow and not told:
                told = True
                yield from self._recorder.record_incidents(
                    f"{self._rail.name}: to keep each point within {self._smear:.2g} deg it could fly at "
                    f"only {speed:.2g} deg/s, so it stops at each angle. Shorten the window, or average less."
                )
            if too_slow or failures >= FLIGHTS_FOR_A_POINT or not self._has_room(point, speed):
                yield from self._take_at_rest()
            else:
                yield from self._fly(speed)
            failures = failures + 1 if self._left and self._left[0] == point else 0

    def _speed(self) -> float:
        """The fastest at which the bench keeps up, and smear and timing stay within their bounds."""
        capture = self._capture
        seconds_per_degree = HEADROOM * max(
            self._cycle() / self._spacing,
            max(capture.usual("span"), capture.usual("fix"), capture.jitter() / EXTRA_UNCERTAINTY)
            / self._smear,
        )
        return self._caution / max(seconds_per_degree, 1 / self._top_speed)

    def _cycle(self) -> float:
        return statistics.median(self._cycles)

    def _step_seconds(self) -> float:
        return self._cycle() + self._spacing / self._top_speed + float(self._rail.settle.get())

    def _run_up(self, point: int, speed: float) -> float:
        """The angle to start from, far enough back to take up the backlash and reach a steady speed."""
        wanted = self._ramp(speed) + speed * max(self._rail.settle.get(), 2 * RAMP_SECONDS)
        return self._beyond(self._angles[point], -self._direction, wanted, self._rail.approach)

    def _run_out(self, speed: float) -> float:
        return self._beyond(self._angles[-1], self._direction, 2 * self._way_out(speed), 0.0)

    def _way_out(self, speed: float) -> float:
        """The travel in degrees that must remain after a point, so that its second fix is at full speed."""
        return self._ramp(speed) + speed * (self._cycle() + RAMP_SECONDS)

    def _ramp(self, speed: float) -> float:
        """The degrees needed to reach `speed`; 0 if the controller does not report its acceleration."""
        return float(speed**2 * abs(self._rail.gear_ratio) / (2 * self._rail.acceleration))

    def _beyond(self, angle: float, direction: int, wanted: float, least: float) -> float:
        """The angle up to `wanted` degrees past `angle` that the limits allow. `least` is known to fit."""
        while wanted > max(least, self._rail.step):
            try:
                self._rail.check_path(angle, [angle + direction * wanted])
            except InputError:
                wanted *= 0.8
            else:
                return angle + direction * wanted
        return angle + direction * least

    def _has_room(self, point: int, speed: float) -> bool:
        angle = self._angles[point]
        behind, ahead = abs(angle - self._run_up(point, speed)), abs(self._run_out(speed) - angle)
        return behind >= self._ramp(speed) + speed * RAMP_SECONDS and ahead >= self._way_out(speed)

    def _measure_pace(self) -> Plan[bool]:
        """Time whole points, storage included, on the way to the start. False if the plan is only listed."""
        capture, began, cycles = self._capture, self._clock.now(), list[float]()
        yield Msg("checkpoint")
        capture.paused = False
        yield from self._depart(self._run_up(self._left[0], self._top_speed), self._rail.speed.get())
        while len(cycles) < PACE_CAPTURES and (len(cycles) < 2 or self._clock.now() - began < PACE_SECONDS):
            started = self._clock.now()
            if (before := (yield from ask(self._rail, self._rail.fix))) is None:
                return capture.paused
            yield from capture.take(before, self._rail.speed.get())
            if capture.paused or capture.fault:
                yield from self._halt()
                return True
            yield from self._recorder.store(len(cycles), "pace", [capture])
            cycles.append(self._clock.now() - started)
        if capture.paused:
            yield from self._halt()
            return True
        self._cycles.extend(sorted(cycles)[:-1])  # the slowest has set the range, or opened the stream
        yield from perform(self._rail.arrive)
        return True

    def _fly(self, speed: float) -> Plan[None]:
        """One flight from the first point that is left, to the end or to the first trouble."""
        capture, count = self._capture, len(self._left)
        self._horn = Approach(self._rail, self._direction)  # which then knows of no earlier arrival
        yield Msg("checkpoint")
        capture.paused, capture.fault, capture.clipped = False, "", False
        yield from glide(self._rail, self._run_up(self._left[0], speed))
        yield Msg("checkpoint")
        yield from self._prepare_to_capture()
        end, needed, cut_short = self._run_out(speed), self._way_out(speed), False
        if not capture.paused:
            yield from self._depart(end, speed)
        capture.last_fix = None
        while self._left and not capture.paused and abs(end - self._angles[self._left[0]]) >= needed:
            if not (yield from self._take_in_flight(speed)):
                cut_short = not (capture.paused or capture.fault or capture.clipped)
                break
        yield from self._halt()
        if count - len(self._left) >= SHORT_FLIGHT:
            self._caution, self._short_flights = min(self._caution / SLOWER, 1.0), 0
        elif cut_short:
            self._short_flights += 1
            self._caution *= SLOWER if self._short_flights > 1 else 1.0

    def _take_in_flight(self, speed: float) -> Plan[bool]:
        """Try for the next point. False if this flight cannot go on."""
        capture, angle = self._capture, self._angles[self._left[0]]
        before = yield from ask(self._rail, functools.partial(self._wait_for, angle, speed))
        if before is None or not before.moving or (before.angle - angle) * self._direction > self._spacing:
            return False
        began = self._clock.now() - capture.usual("asking")
        yield from capture.take(before, speed)
        if (
            capture.paused
            or capture.fault
            or capture.clipped
            or not (capture.last_fix and capture.last_fix.moving)
        ):
            return False
        if abs(capture.angle.get() - angle) > self._spacing:
            return False
        resolution = self._rail.step / abs(self._rail.gear_ratio)
        allowed = (
            min(speed * capture.usual("fix"), self._smear) + resolution + EXTRA_UNCERTAINTY * self._smear
        )
        if capture.smear.get() <= self._smear and capture.uncertainty.get() <= allowed:
            yield from self._recorder.store(self._left.popleft(), "primary", [capture])
            self._cycles.append(self._clock.now() - began)
        return True

    def _wait_for(self, angle: float, speed: float) -> Fix:
        """Wait until a trigger would measure at `angle`, and return the last fix. Runs on the worker."""
        lead, exchange = self._capture.usual("lead"), self._capture.usual("asking")

        def seconds_left(fix: Fix) -> float:
            due = fix.time + (angle - fix.angle) * self._direction / speed
            return due - lead - self._clock.now()

        ask_rail: Callable[[], Fix] = self._rail.fix
        fix = self._capture.last_fix or ask_rail()
        while True:
            self._rail.sleep(min(seconds_left(fix) - exchange, LONGEST_SLEEP))
            fix, last = ask_rail(), fix
            stuck = fix.angle == last.angle and fix.time - last.time > LONGEST_SLEEP / 2
            if stuck or not fix.moving or seconds_left(fix) <= max(exchange, 1e-3):
                return fix

    def _take_at_rest(self) -> Plan[None]:
        capture, point, takes = self._capture, self._left[0], 0
        while True:
            yield Msg("checkpoint")
            capture.paused = False
            yield from self._horn.go(self._angles[point])
            yield Msg("checkpoint")
            yield from self._prepare_to_capture()
            if before := (yield from ask(self._rail, self._rail.fix)):
                yield from capture.take(before, 0.0)
            if capture.paused:
                self._horn = Approach(self._rail, self._direction)
                continue
            takes += 1
            if not capture.fault and not (capture.clipped and takes < TAKES):
                break
            if takes == TAKES:
                raise InstrumentError(f"{capture.fault} This came back at each of {TAKES} tries.")
            yield from self._recover()
        yield from self._recorder.store(self._left.popleft(), "primary", [capture])

    def _prepare_to_capture(self) -> Plan[None]:
        """After a pause or a fault, RF returns here, where that disturbs no timing."""
        if self._recorder.health.is_stale:
            yield from self._recorder.wait_until_healthy()
        yield from self._recorder.health.settings.gate()

    def _depart(self, angle: float, speed: float) -> Plan[None]:
        yield from perform(lambda: self._rail.depart(angle, speed))
        yield Msg("checkpoint")

    def _halt(self) -> Plan[None]:
        yield Msg("checkpoint")
        yield from perform(lambda: self._rail.submit(self._rail.stop))
        yield from self._recover()

    def _recover(self) -> Plan[None]:
        capture = self._capture
        clipped = f"{self._recorder.bench.digitizer.name}: clipped on its widest range." * capture.clipped
        if problem := capture.fault or clipped:
            capture.fault, capture.clipped = "", False
            yield from self._recorder.recover(f"{problem} The point was not stored.")


def glide(rail: FlyingPositioner, angle: float) -> Plan[None]:
    """Go straight to `angle`, and do not settle."""
    yield from perform(lambda: rail.depart(angle, rail.speed.get()))
    yield from perform(rail.arrive)

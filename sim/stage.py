"""Simulates the motion of a motorized stage that carries a horn."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from labctl.sim.skipping_clock import Clock

JITTER_SPACING = 1.0  # degrees of the horn between fresh errors along a move


@dataclass(frozen=True)
class Mount:
    """How the horn sits on the stage: stage position = zero_offset + gear_ratio x angle, in degrees."""

    gear_ratio: float = 1.0
    zero_offset: float = 0.0
    zero_error: float = 0.0  # the horn stands this much above the angle that the stage reports
    backlash: float = 0.0  # and this much more after a move downward
    jitter: float = 0.0  # rms of a further error, which is new at each stop


@dataclass(frozen=True)
class Move:
    """A trapezoid of speed against time."""

    began: float
    start: float
    end: float
    speed: float
    acceleration: float

    @functools.cached_property
    def ramp(self) -> float:
        return min(self.speed / self.acceleration, math.sqrt(abs(self.end - self.start) / self.acceleration))

    @functools.cached_property
    def duration(self) -> float:
        return self.ramp + abs(self.end - self.start) / (self.acceleration * self.ramp) if self.ramp else 0.0

    def position(self, time: float) -> float:
        elapsed, ramp = max(time - self.began, 0.0), self.ramp
        left = self.duration - elapsed
        if left <= 0:
            return self.end
        push = math.copysign(self.acceleration, self.end - self.start)
        if left < ramp:
            return self.end - push * left**2 / 2
        return self.start + (push * elapsed**2 / 2 if elapsed < ramp else push * ramp * (elapsed - ramp / 2))


class Stage:
    """Positions are degrees of the stage. It starts homed, with the horn at `angle`."""

    def __init__(
        self, clock: Clock, mount: Mount, angle: float, random: np.random.Generator | None = None
    ) -> None:
        self.clock, self.mount = clock, mount
        self._random = random or np.random.default_rng()
        self.speed = 10.0 * abs(mount.gear_ratio)
        self.acceleration = 200.0 * abs(mount.gear_ratio)
        self.stalled = False
        self.travelled = 0.0  # degrees of the horn, in moves that have ended
        self._homed_at = -math.inf
        self._jammed = False
        position = mount.zero_offset + mount.gear_ratio * angle
        self._move = Move(-math.inf, position, position, self.speed, self.acceleration)
        self._horn_at_start, self._counted_to = angle, position
        self._jitter_along = np.zeros(1), np.zeros(1)  # travel since the move began, and the error there

    @property
    def position(self) -> float:
        return self._move.position(self.clock.now())

    @property
    def target(self) -> float:
        return self._move.end

    @property
    def moving(self) -> bool:
        return self.clock.now() < self._move.began + self._move.duration

    @property
    def homed(self) -> bool:
        return self.clock.now() >= self._homed_at

    def horn_angle(self, time: float) -> float:
        """Where the horn really is, which no instrument reports."""
        return self._horn(time) + self.mount.zero_error + self._jitter(time)

    def move_to(self, position: float) -> None:
        start = self.position
        self.stalled = self._jammed
        self._begin(
            Move(self.clock.now(), start, start if self._jammed else position, self.speed, self.acceleration)
        )

    def stop(self) -> None:
        """At once, as when the motor loses its power."""
        self._begin(Move(self.clock.now(), self.position, self.position, self.speed, self.acceleration))

    def brake(self) -> None:
        """Down the ramp, so the stage runs on a little."""
        now, move = self.clock.now(), self._move
        seconds = min(now - move.began, move.ramp)
        if move.began + move.duration - now > seconds:  # else it is braking already, or at rest
            run_on = math.copysign(move.acceleration * seconds**2 / 2, move.end - move.start)
            here = self.position
            self._begin(Move(now - seconds, here - run_on, here + run_on, move.speed, move.acceleration))

    def home(self, mark: float = 0.0) -> None:
        """Go to the position of the mark. This also frees a jam."""
        self._jammed = False
        self.move_to(mark)
        self._homed_at = self._move.began + self._move.duration

    def lose_home(self) -> None:
        self.stop()
        self._homed_at = math.inf

    def jam(self) -> None:
        """The move under way, and every later one, stalls."""
        self.stalled = self.moving
        self.stop()
        self._jammed = True

    def _begin(self, move: Move) -> None:
        if not self.homed:
            self._homed_at = math.inf  # homing was cut short
        self._horn_at_start = self._horn(self.clock.now())
        if self.mount.jitter:
            self._draw_jitter(abs(move.end - self.position))
        self.travelled += abs((self.position - self._counted_to) / self.mount.gear_ratio)
        self._counted_to, self._move = self.position, move

    def _draw_jitter(self, travel: float) -> None:
        """The horn passes from its present error to a fresh one, and in a long flight through many."""
        count = math.ceil(travel / abs(self.mount.gear_ratio) / JITTER_SPACING)
        errors = np.append(self._jitter(self.clock.now()), self._random.normal(0, self.mount.jitter, count))
        self._jitter_along = np.linspace(0, travel, count + 1), errors

    def _jitter(self, time: float) -> float:
        if not self.mount.jitter:
            return 0.0
        return float(np.interp(abs(self._move.position(time) - self._counted_to), *self._jitter_along))

    def _horn(self, time: float) -> float:
        driven = (self._move.position(time) - self.mount.zero_offset) / self.mount.gear_ratio
        return min(max(self._horn_at_start, driven), driven + self.mount.backlash)

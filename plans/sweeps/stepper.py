"""Point-by-point motion for step sweeps. Health checks and storage overlap with the next move."""

from typing import Any

from bluesky.utils import Msg, NoReplayAllowed

from labctl.devices import abilities
from labctl.devices.protocols import Positioner
from labctl.plans.core.approach import Approach
from labctl.plans.core.recorder import Recorder
from labctl.plans.core.stubs import Plan, perform


class Stepper(Approach):
    name, parent = "stepper", None

    def __init__(self, rail: Positioner, direction: float = 1.0) -> None:
        super().__init__(rail, direction)
        self._flying = abilities.flying(rail)
        self.paused = False
        self._onward = 0.0
        self._under_way = self._point_is_open = False

    def take(
        self,
        recorder: Recorder,
        point: int,
        angle: float,
        onward: float | None = None,
        stream: str = "primary",
    ) -> Plan[dict[str, Any]]:
        """Go to `angle` and store a point there. Any `onward` must be the angle of the next call."""
        yield Msg("checkpoint", self)  # the RunEngine tells what it has seen of a pause
        yield from self._reach(angle)
        if self._flying and onward is not None and (onward - angle) * self.direction >= 0 and not self.paused:
            self._onward = onward
            values, problem = yield from recorder.take_once(point, stream, departure=self)
            self._point_is_open = False
            if not problem:
                yield from recorder.record_incidents()
                return values
            yield Msg("checkpoint")
            if not self.paused:
                yield from perform(self._flying.arrive)
                yield from recorder.recover(f"{problem} The point was not stored.")
            self._under_way, self._arrived = False, None
            yield from self._reach(angle)
        return (yield from recorder.take(point, stream))

    def leave(self) -> Plan[None]:
        rail = self._flying
        assert rail is not None
        self._under_way = self._point_is_open = True
        yield from perform(lambda: rail.depart(self._onward, rail.speed.get()))

    def pause(self) -> None:
        self.paused = True
        if self._point_is_open:
            raise NoReplayAllowed  # the same steps would now measure at another angle

    def resume(self) -> None:
        """Do nothing: after a pause the next point is approached anew."""

    def _reach(self, angle: float) -> Plan[None]:
        rail, under_way, self._under_way = self._flying, self._under_way, False
        if rail and under_way and not self.paused:
            yield from perform(lambda: rail.arrive(settle=True))
            self._arrived = (angle, self.direction)
        if self.paused:  # the horn stopped short, and may have been moved since
            yield Msg("checkpoint")
            self.paused, self._arrived, under_way = False, None, False
        if not under_way:
            yield from self.go(angle)

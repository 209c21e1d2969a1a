"""Moves a horn to each angle from the same side, and checks its path against the limits first."""

import math
from collections.abc import Sequence

from labctl.analysis.errors import InputError
from labctl.devices.protocols import Positioner
from labctl.plans.core.stubs import Plan, position_of, put


class Approach:
    """Brings a rail to each angle from one side, so that its backlash is the same at all of them."""

    def __init__(self, rail: Positioner, direction: float = 1.0) -> None:
        self.rail, self.direction = rail, math.copysign(1.0, direction)
        self._arrived: tuple[float, float] | None = None  # where, and in which direction

    def check_limits(self, angles: Sequence[float]) -> None:
        """What can be refused without knowing where the rail stands."""
        for angle in (min(angles), max(angles)):
            self.rail.check_value(angle)
        first = self._first(angles)
        try:
            self.rail.check_value(self._run_up(first))
        except InputError as error:
            raise InputError(
                f"The run-up to {first:g} deg is out of bounds: {error} "
                f"Or shorten instruments.{self.rail.name}.approach."
            ) from error

    def check_path(self, angles: Sequence[float]) -> Plan[None]:
        """Refuse the whole path, from where the rail stands, before anything moves."""
        self.check_limits(angles)
        position = yield from position_of(self.rail)
        self.rail.check_path(position, [self._run_up(self._first(angles)), min(angles), max(angles)])

    def go(self, angle: float) -> Plan[None]:
        onward = (
            self._arrived is not None
            and self._arrived[1] == self.direction
            and (angle - self._arrived[0]) * self.direction >= 0
        )
        if not onward and self._run_up(angle) != angle:
            yield from put(self.rail, self._run_up(angle))
        yield from put(self.rail, angle)
        self._arrived = (angle, self.direction)

    def _first(self, angles: Sequence[float]) -> float:
        return min(angles) if self.direction > 0 else max(angles)

    def _run_up(self, angle: float) -> float:
        return angle - self.direction * self.rail.approach

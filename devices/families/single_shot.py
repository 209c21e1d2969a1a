"""The base class of oscilloscopes whose trigger is armed, forced and polled, one command at a time."""

import math
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from labctl.devices import replies
from labctl.devices.roles.scope import Preamble, Scope, Waveform
from labctl.devices.wire.link import LinkError

DIVISIONS = 8  # that are used; some screens have 10
TRIGGER_LEVEL = 4.4  # divisions above the middle: beyond those used, but within what the scope accepts
POLL_SECONDS = 0.01
STALE_SECONDS = 1.0  # for which the status may still be that of the last record
RANGE_SECONDS = 0.1  # for relays and the offset to settle


class Record(NamedTuple):
    volts: NDArray[np.float64]
    interval: float
    at_end_code: bool


class SingleShotScope(Scope):
    """A driver gives its trigger's commands and states, and `_read_record`."""

    channels = 4
    arm: ClassVar[str]
    force: ClassVar[str]
    status: ClassVar[str]
    armed_states: ClassVar[tuple[str, ...]]
    stopped_states: ClassVar[tuple[str, ...]]
    other_states: ClassVar[tuple[str, ...]]

    def _read_record(self, duration: float) -> Record:
        """The part of the record that lies within `duration` around the trigger."""
        raise NotImplementedError

    def _span_for(self, volts: float) -> float:
        return DIVISIONS * knob_step(volts / DIVISIONS)

    def _acquire(self, duration: float) -> Waveform:
        # Only an armed and then a stopped trigger prove a new record: *OPC? answers at once, or never.
        self._send(self.arm)
        self.sleep(duration / 2)
        round_trips = []

        def is_armed() -> bool:
            asked = self.clock.now()
            state = self._state()
            round_trips.append(self.clock.now() - asked)
            return state in self.armed_states

        # The memory ahead of the trigger fills first, and all of it may be five times the record.
        armed = self.wait_until(is_armed, within=STALE_SECONDS + 4 * duration, every=POLL_SECONDS)
        triggered = self.clock.now() + min(round_trips) / 2  # the command has no reply to time it by
        self._send(self.force)
        self.sleep(duration / 2)
        self._wait(
            lambda: self._state() in self.stopped_states, "finish its record", 2 * duration, POLL_SECONDS
        )

        volts, interval, at_end_code = self._read_record(duration)
        # The converter reaches past the screen by an amount that differs from model to model.
        clipped = bool(at_end_code or np.abs(volts - self._offset).max() > self._span / 2)
        # A signal that leaves the screen triggers by itself, and its record is good for widening the range.
        if not (armed or clipped):
            raise LinkError("did not arm, so its waveform may be an old one")
        return Waveform(volts, interval, clipped, triggered)

    def _state(self) -> str:
        state = self._ask(self.status).upper()
        if state not in (*self.armed_states, *self.stopped_states, *self.other_states):
            raise replies.garbled(state, "the trigger's state")
        return state

    def _is_fast_enough(self, query: str, duration: float, samples: int) -> bool:
        return replies.number(self._ask(query)) * duration >= 0.99 * samples

    def _check_scale(self, interval: float, volts_per_code: float, origin: float) -> None:
        """`_check_scaling` for a scope that has another preamble."""
        self._check_scaling(Preamble(0, 0, 0, 0, interval, 0, 0, volts_per_code, origin, 0))

    def _ask(self, query: str) -> str:
        return self.link.query(query)

    def _send(self, *commands: str) -> None:
        for command in commands:
            self.link.write(command)


def around_trigger(length: int, duration: float, interval: float) -> range:
    """The samples of a record, with the trigger at its middle, that span `duration`."""
    count = max(1, round(min(duration / interval, length)))
    return range(length)[(length - count) // 2 :][:count]


def knob_step(value: float) -> float:
    """The least of 1, 2, 5, 10, 20 and so on that is not below `value`."""
    decade = 10.0 ** math.floor(math.log10(value))
    return next(step * decade for step in (1, 2, 5, 10) if step * decade >= value * (1 - 1e-9))

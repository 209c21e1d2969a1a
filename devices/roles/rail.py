"""The base class of horn positioners. Angles are in degrees from the cell's normal."""

import contextlib
import itertools
import logging
import math
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

from ophyd import Component
from ophyd.status import DeviceStatus, Status

from labctl.analysis.errors import InputError, InstrumentError
from labctl.devices.roles.instrument import Instrument, Problem
from labctl.devices.roles.positioner import StatelessPositioner, yielding_property
from labctl.devices.roles.signals import Reading, Value
from labctl.devices.roles.stage_state import Fix, StageState, fault_in, travel_seconds
from labctl.devices.roles.travel import Travel
from labctl.devices.wire.transports import SerialLink

T = TypeVar("T")
log = logging.getLogger("labctl")
BITS_IN_BYTE = 10  # on a serial line
HOMING_SECONDS = 300.0
OVERDUE_SECONDS = 10.0  # beyond twice the time that a move should take
BRAKING_SECONDS = 10.0
NEAR_THE_MARK = 0.1  # degrees of the stage


class Rail(Instrument, StatelessPositioner):
    """An ophyd positioner that turns a horn about the cell, within limits and outside keep-out arcs.

    Angles are in degrees from the cell's normal. A driver works in degrees of the stage:
    ``position = zero_offset + gear_ratio * angle``.

    Parameters
    ----------
    address : str
        A VISA resource name or a serial port.
    min_angle, max_angle : float
        Limits of travel, in degrees.
    keep_out : sequence of (float, float)
        Arcs that the horn must not enter or cross, in degrees.
    gear_ratio : float
        Degrees of the stage for each degree of the horn.
    zero_offset : float
        The stage's position at an angle of 0, in degrees.
    speed : float
        Speed of the horn, in deg/s.
    approach : float
        The run-up with which plans take up backlash, in degrees.
    settle : float
        The wait after each move, in s.
    **kwargs
        The keywords of `Instrument`.

    Examples
    --------
    >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
    ...     bench.rail.set(5).wait()
    ...     round(bench.rail.position, 1)
    5.0
    """

    angle = Component(Reading, units="deg", precision=4, kind="hinted")
    speed = Component(Value, units="deg/s", kind="config")
    settle = Component(Value, units="s", kind="config")

    egu, precision = "deg", 4
    limits = (-math.inf, math.inf)
    by_hand = "Check by hand that it stands still"
    can_fly = True
    poll_seconds = 0.01
    homes_downward = False  # it may seek its mark in that direction, wherever it stands
    stage_range = (-math.inf, math.inf)  # `_learn` sets these five from the controller
    least_speed = 0.0
    top_speed = math.inf
    acceleration = math.inf
    step = 1e-3

    def __init__(
        self,
        address: str,
        *,
        min_angle: float = -90.0,
        max_angle: float = 90.0,
        keep_out: Sequence[Sequence[float]] = (),
        gear_ratio: float = 1.0,
        zero_offset: float = 0.0,
        speed: float = 10.0,
        approach: float = 1.0,
        settle: float = 0.2,
        **kwargs: Any,
    ) -> None:
        super().__init__(address, **kwargs)
        self.angle.name = self.name  # so that a scan's axis carries the device's name
        self.limits = (min_angle, max_angle)
        self.keep_out, self.gear_ratio, self.zero_offset = keep_out, gear_ratio, zero_offset
        self.approach = approach  # the run-up that takes the backlash out
        self.speed.put(float(speed))
        self.settle.put(float(settle))
        self._target: float | None = None
        self._under_way = False
        self._speed_sent: float | None = None
        self._due = self._deadline = -math.inf  # of the move under way, on the clock

    @property
    def position(self) -> float:
        """The horn's angle, in degrees, read from the controller."""
        return float(self.angle.get())

    @yielding_property
    def moving(self) -> bool:
        """Whether the controller reports motion."""
        return bool(self.attempt(self._read_stage).moving)

    @property
    def settle_time(self) -> float:
        """The wait after each move, in s."""
        return float(self.settle.get())

    @settle_time.setter
    def settle_time(self, seconds: float) -> None:
        self.settle.put(float(seconds))

    def locate(self) -> dict[str, float]:
        """Read the target and the actual angle, for Bluesky's relative moves.

        Returns
        -------
        dict
            "setpoint" and "readback", in degrees. Without a target, both are the actual angle.

        Examples
        --------
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     bench.rail.set(5).wait()
        ...     bench.rail.locate()["setpoint"]
        5.0
        """
        position = self.position
        return {"setpoint": position if self._target is None else self._target, "readback": position}

    def stage(self) -> list[object]:
        # Between runs, the rail may have been moved or set up by hand.
        self._target = self._speed_sent = None
        return list(super().stage())

    def check_value(self, angle: float) -> None:
        """Check that the horn may stand at an angle.

        Parameters
        ----------
        angle : float
            In degrees.

        Raises
        ------
        InputError
            If it is past a limit, in a keep-out arc or outside the stage's travel.

        Examples
        --------
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     bench.rail.check_value(200)
        Traceback (most recent call last):
        labctl.analysis.errors.InputError: 200 deg is past instruments.rail.max_angle, ...
        """
        self.__travel().check_angle(angle)
        self.connect()
        low, high = self.stage_range
        if not low <= self._to_stage(angle) <= high:
            raise InputError(
                f"{angle:g} deg needs the stage at {self._to_stage(angle):g} deg, outside its travel of "
                f"{low:g} to {high:g} deg. Check {self.key('zero_offset')} and {self.key('gear_ratio')}."
            )

    def check_path(self, start: float, angles: Iterable[float]) -> None:
        """Check a series of moves without making them.

        Parameters
        ----------
        start : float
            The angle before the first move, in degrees.
        angles : iterable of float
            The target of each move, in degrees.

        Raises
        ------
        InputError
            If a move ends past a limit or crosses a keep-out arc.

        Examples
        --------
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     bench.rail.check_path(0, [-30, 30])
        """
        angles = list(angles)
        self.__travel().check_path(start, angles)
        for angle in angles:
            self.check_value(angle)

    def set(self, angle: float, *, wait: bool = False, **options: Any) -> Status:
        """Start a move, as `move` does, but by default return at once.

        Parameters
        ----------
        angle : float
            The target, in degrees.
        wait : bool
            Return only when the move is done.
        **options
            The keywords of `move`.

        Returns
        -------
        Status
            Done when the horn has arrived and settled.

        Examples
        --------
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     status = bench.rail.set(-5)
        ...     status.wait()
        ...     round(bench.rail.position, 1)
        -5.0
        """
        self.check_value(angle)

        def job() -> None:
            self._depart(float(angle), self.speed.get())
            self.__finish_move(settle=True)

        return self.__follow(self.submit(job), wait, **options)

    def move(
        self,
        angle: float,
        wait: bool = True,
        *,
        timeout: float | None = None,
        moved_cb: Callable[..., object] | None = None,
    ) -> Status:
        """Move straight to an angle, with no run-up against backlash, and wait for the horn to settle.

        Parameters
        ----------
        angle : float
            The target, in degrees.
        wait : bool
            Return only when the move is done.
        timeout : float, optional
            Stop the rail and fail after this long, in s.
        moved_cb : callable, optional
            Called as ``moved_cb(status, obj=rail)`` when the move ends.

        Returns
        -------
        Status
            Done when the horn has arrived and settled.

        Examples
        --------
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     bench.rail.move(5).success
        True
        """
        return self.__follow(self.set(angle), wait, timeout, moved_cb)  # a driver may override `set`

    def depart(self, angle: float, speed: float) -> Status:
        """Start a move during which the caller measures. `arrive` waits for its end.

        Parameters
        ----------
        angle : float
            The target, in degrees.
        speed : float
            In deg/s.

        Returns
        -------
        Status
            Done as soon as the move has begun.

        Examples
        --------
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     bench.rail.depart(20, speed=2).wait()
        ...     bench.rail.moving
        True
        """
        self.check_value(angle)
        self._check_speed(speed)
        return self.submit(lambda: self._depart(float(angle), float(speed)))

    def fix(self) -> Fix:
        """Take a position fix: read the angle with its time, at rest or in motion.

        Returns
        -------
        Fix
            `time` on the bench's clock and its `uncertainty`, in s; `angle`, in degrees; and `moving`.

        Raises
        ------
        InstrumentError
            If the controller reports a fault, or a move is overdue.

        Examples
        --------
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     bench.rail.set(5).wait()
        ...     reading = bench.rail.fix()
        >>> round(reading.angle, 1), reading.moving
        (5.0, False)
        """

        def timed() -> tuple[StageState, tuple[float, float]]:
            began = self.clock.now()
            state = self._read_stage()
            return state, state.read_between or (began, self.clock.now())

        state, (began, ended) = self.attempt(timed)
        self._raise(fault_in(state))
        if state.moving and self._under_way and began > self._deadline:
            self._give_up()
        return Fix((began + ended) / 2, (ended - began) / 2, self._to_angle(state.position), state.moving)

    def arrive(self, *, settle: bool = False) -> Status:
        """Wait for the end of the move that `depart` began, and check the position.

        Parameters
        ----------
        settle : bool
            Also wait for the settling time.

        Returns
        -------
        Status
            Done when the horn is at rest. It fails if the horn is not at its target.

        Examples
        --------
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     bench.rail.depart(5, speed=2).wait()
        ...     bench.rail.arrive().wait()
        ...     round(bench.rail.position, 1)
        5.0
        """
        return self.submit(lambda: self.__finish_move(settle=settle))

    def home(self) -> Status:
        """Find the reference mark. The controller chooses the path, ignoring limits and keep-out arcs.

        Returns
        -------
        Status
            Done when the stage is homed and at rest.

        Examples
        --------
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     bench.rail.home().wait()
        ...     bench.rail.problems()
        []
        """

        def job() -> None:
            self._bench_interlock.check_may_drive()
            if self.homes_downward:
                self.__warn_of_a_whole_turn()
            self._target, self._under_way, self._speed_sent = None, True, None
            self._deadline = self.clock.now() + HOMING_SECONDS
            self.attempt(self._start_homing)
            self._raise(fault_in(self._wait_for_rest(HOMING_SECONDS, every=0.25)))

        return self.submit(job)

    def stop(self, *, success: bool = False) -> None:
        """Stop any move, and wait until the horn is at rest.

        Parameters
        ----------
        success : bool
            Whether the status of the interrupted move ends in success.

        Examples
        --------
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     bench.rail.depart(20, speed=2).wait()
        ...     bench.rail.stop()
        ...     bench.rail.moving
        False
        """
        with contextlib.nullcontext() if self._worker.is_current else self._bench_interlock.stopping_rail():
            self._worker.cancel(success=success)
            # A RunEngine calls this at the end of every plan, and must not wait for a dead controller twice.
            if self._under_way and self._bench_interlock.is_usable:
                self._make_safe()

    # Two underscores keep these names clear of those in people's own drivers.
    def __travel(self) -> Travel:
        return Travel(self.name, self.limits, self.keep_out)

    def __warn_of_a_whole_turn(self) -> None:
        state = self.attempt(self._read_stage)
        if state.homed and state.position < -NEAR_THE_MARK:
            log.warning(
                f"{self.name}: the stage stands {-state.position:.1f} deg below its mark, so homing may take "
                "it nearly a whole turn. Watch the horn's cable: Ctrl-C stops it."
            )

    def __follow(
        self,
        status: Status,
        wait: bool,
        timeout: float | None = None,
        moved_cb: Callable[..., object] | None = None,
    ) -> Status:
        if timeout:
            timed = DeviceStatus(self, timeout=timeout)  # which stops the rail when it fails
            status.add_callback(
                lambda done: timed.set_finished() if done.success else timed.set_exception(done.exception())
            )
            status = timed
        if moved_cb:
            status.add_callback(lambda done: moved_cb(done, obj=self))
        if wait:
            status.wait()
        return status

    def __finish_move(self, *, settle: bool) -> None:
        self._arrive()
        self.sleep(self.settle.get() * settle)
        self._run_subs(sub_type=self.SUB_DONE, timestamp=time.time(), value=None)

    def _depart(self, angle: float, speed: float) -> None:
        self._bench_interlock.check_may_drive()
        state = self._ready_state()
        if state.moving:  # some controllers would finish that move first, and so take another path
            self._make_safe()
            state = self._ready_state()
        start = self._to_angle(state.position)
        self.check_path(start, [angle])
        self._check_speed(speed)
        if speed != self._speed_sent:
            self._speed_sent = None
            self.attempt(lambda: self._write_speed(speed * abs(self.gear_ratio)))
            self._speed_sent = speed
        self._target, self._under_way = angle, True
        seconds = travel_seconds(abs(angle - start), speed, self.acceleration / abs(self.gear_ratio))

        def start_move() -> None:
            # A repeat follows a new connection, on which the controller may have lost its reference.
            if next(tries):
                self._ready_state()
            self._start_move(self._to_stage(angle))
            self._due = self.clock.now() + seconds  # asking a moment too early would cost a whole poll

        tries = itertools.count()
        self.attempt(start_move)
        self._deadline = self.clock.now() + 2 * seconds + OVERDUE_SECONDS
        self._run_subs(sub_type=self.SUB_START)

    def _arrive(self) -> None:
        if self._under_way:
            # Not a single long sleep, so that a stall on a long move is seen soon.
            while (left := self._due - self.clock.now()) > 2 and self._ready_state().moving:
                self.sleep(2)
            self.sleep(left if left <= 2 else 0)
        state = self._wait_for_rest(self._deadline - self.clock.now(), every=self.poll_seconds)
        self._raise(self._fault_at(state))

    def _wait_for_rest(self, seconds: float, every: float) -> StageState:
        state = self._state_at_rest(seconds, every)
        if state.moving:
            self._give_up()
        self._under_way = False
        self._run_subs(
            sub_type=self.SUB_READBACK, timestamp=time.time(), value=self._to_angle(state.position)
        )
        return state

    def _state_at_rest(self, seconds: float, every: float) -> StageState:
        """Poll until the stage is at rest or `seconds` have passed, and return its last state."""
        states: list[StageState] = []

        def at_rest() -> bool:
            states[:] = [self.attempt(self._read_stage)]
            return not states[0].moving

        self.wait_until(at_rest, within=seconds, every=every)
        return states[0]

    def _give_up(self) -> None:
        self._make_safe()
        self._raise("the move did not end in time. Check for an obstacle.")

    def _timed(self, exchange: Callable[[], T]) -> tuple[T, tuple[float, float]]:
        """Run `exchange`. Returns its result, and when the request ended and the reply began."""
        link = self.link
        sent, received, began = link.bytes_sent, link.bytes_received, self.clock.now()
        result, ended = exchange(), self.clock.now()
        byte = BITS_IN_BYTE / link.framing.baud if isinstance(link, SerialLink) else 0.0
        first, last = began + (link.bytes_sent - sent) * byte, ended - (link.bytes_received - received) * byte
        return result, (first, last) if first <= last else (began, ended)  # native USB ignores the baud rate

    def _ready_state(self) -> StageState:
        state = self.attempt(self._read_stage)
        self._raise(fault_in(state))
        return state

    def _raise(self, fault: str) -> None:
        if fault:
            raise InstrumentError(f"{self.name}: {fault}")

    def _read_angle(self) -> float:
        return self._to_angle(self._ready_state().position)

    def _read_fault(self) -> str:
        return self._fault_at(self._read_stage())

    def _fault_at(self, state: StageState) -> str:
        if fault := fault_in(state):
            return fault
        if self._target is None or self._under_way:
            return ""
        if abs(state.position - self._to_stage(self._target)) <= max(
            2 * self.step, 0.01 * abs(self.gear_ratio)
        ):
            return ""
        return (
            f"stands at {self._to_angle(state.position):.3f} deg, not at {self._target:g} deg. "
            "Check for an obstacle, a limit switch or another user."
        )

    def _problems(self) -> list[Problem]:
        problem = self._speed_problem(self.speed.get())
        return [Problem(problem)] if problem else []

    def _check_speed(self, speed: float) -> None:
        if problem := self._speed_problem(speed):
            raise InputError(problem)

    def _speed_problem(self, speed: float) -> str:
        least, most = self.least_speed / abs(self.gear_ratio), self.top_speed / abs(self.gear_ratio)
        if not 0 < speed < math.inf:
            return f"{self.key('speed')}: {speed:g} deg/s is no speed. Give a number above 0."
        if least <= speed <= most:
            return ""
        bound = f"at most {most:g}" if speed > most else f"at least {least:g}"
        return f"{self.key('speed')}: the stage cannot do {speed:g} deg/s. Give {bound} deg/s."

    def _make_safe(self) -> None:
        self._target, self._under_way = None, False
        self.attempt(self._halt)
        if self._state_at_rest(BRAKING_SECONDS, self.poll_seconds).moving:
            self._raise("still moves after it was told to stop. Switch its controller off.")

    def _to_stage(self, angle: float) -> float:
        return self.zero_offset + self.gear_ratio * angle

    def _to_angle(self, position: float) -> float:
        return (position - self.zero_offset) / self.gear_ratio

    def _read_stage(self) -> StageState:
        raise NotImplementedError

    def _write_speed(self, speed: float) -> None:
        raise NotImplementedError

    def _start_move(self, position: float) -> None:
        """An absolute move, which is safe to send twice."""
        raise NotImplementedError

    def _start_homing(self) -> None:
        raise NotImplementedError

    def _halt(self) -> None:
        raise NotImplementedError

"""The base class of all drivers: connection, identity check, retries, health checks and a safe state."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

from ophyd import Component, Device
from ophyd.status import Status

from labctl.analysis.errors import InputError, InstrumentError, suggest
from labctl.devices.clock import Clock, WallClock
from labctl.devices.interlock import Interlock
from labctl.devices.roles.signals import Reading, Value
from labctl.devices.roles.worker import Worker
from labctl.devices.wire.link import Framing, Link, LinkError
from labctl.devices.wire.transports import link_to

T = TypeVar("T")
ATTEMPTS = 3


@dataclass(frozen=True)
class Problem:
    """One result of an instrument's health check.

    Parameters
    ----------
    text : str
        What is wrong, and what to do about it.
    fatal : bool
        True if it stops a measurement; False for a warning.

    Examples
    --------
    >>> labctl.devices.Problem("is still warming up. Wait ten minutes.", fatal=False).fatal
    False
    """

    text: str
    fatal: bool = True


class Instrument(Device):
    """The base class of all drivers: an ophyd device that connects when it is first used.

    A driver implements the hooks, whose names start with `_`. They run inside `attempt`, so they use
    `self.link` directly and must be safe to repeat.

    Parameters
    ----------
    address : str
        A VISA resource name or a serial port.
    name : str
        The role on the bench, such as "lo". It prefixes the names of the signals.
    clock : Clock, optional
        The clock for all waiting. The default is real time.
    timeout : float
        How long to wait for a reply, in s.
    baud : int, optional
        Baud rate of a serial port. The default is the driver's.
    channel : int
        The channel or axis, counted from 1.
    options : dict, optional
        Values for the driver's `default_options`.

    Examples
    --------
    >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
    ...     bench.lo.connect()
    ...     bench.lo.name, bench.lo.problems()
    ('lo', [])
    """

    identity = Component(Value, value="", kind="config")
    fault = Component(Reading, value="", kind="omitted")

    framing: ClassVar[Framing] = Framing()
    models: ClassVar[str] = ""  # a regular expression that the identity must hold
    by_hand: ClassVar[str] = "See to it by hand"  # where it cannot be made safe
    channels: ClassVar[int] = 1
    default_options: ClassVar[Mapping[str, Any]] = {}

    def __init__(
        self,
        address: str,
        *,
        name: str,
        clock: Clock | None = None,
        timeout: float = 3.0,
        baud: int | None = None,
        channel: int = 1,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(name=name)
        self.address, self.channel = address, channel
        if not 1 <= channel <= self.channels:
            raise InputError(f"{self.key('channel')}: {channel} does not exist. Give 1 to {self.channels}.")
        self.options = self._checked_options(options or {})
        self.clock = clock or WallClock()
        self.incidents: list[str] = []  # what went wrong and was put right, until a plan records it
        self.link = self._make_link(
            dataclasses.replace(self.framing, baud=baud or self.framing.baud), timeout
        )
        self._worker = Worker(name, self.clock)
        self._bench_interlock = Interlock()  # a bench puts its own here
        self._identified = self._attempting = False

    def key(self, name: str) -> str:
        """The full key of one of this instrument's settings in the bench file, for messages.

        Parameters
        ----------
        name : str
            The setting.

        Returns
        -------
        str

        Examples
        --------
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     bench.rail.key("speed")
        'instruments.rail.speed'
        """
        return f"instruments.{self.name}.{name}"

    def connect(self) -> None:
        """Open the connection and check the instrument's identity. No setting is changed.

        Raises
        ------
        InstrumentError
            If nothing answers, or a model that the driver does not know.

        Examples
        --------
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     bench.lo.connect()
        ...     bool(bench.lo.identity.get())
        True
        """
        self.attempt(lambda: None)

    def close(self) -> None:
        """Close the connection and end the worker thread. The next use opens them again."""
        self._worker.close()
        with self.link.lock:
            self.link.close()

    def attempt(self, exchange: Callable[[], T]) -> T:
        """Talk to the instrument. After a lost or garbled reply, reconnect and try again, three times in all.

        Parameters
        ----------
        exchange : callable
            Takes no arguments and uses `self.link`. It must be safe to repeat.

        Returns
        -------
        object
            What `exchange` returns.

        Raises
        ------
        InstrumentError
            If every try fails.

        Examples
        --------
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     reply = bench.digitizer.attempt(lambda: bench.digitizer.link.query("*IDN?"))
        ...     reply == bench.digitizer.identity.get()
        True
        """
        self._bench_interlock.check_open()
        with self.link.lock:
            if self._attempting:
                return exchange()
            self._attempting = True
            try:
                return self._attempt(exchange)
            except InstrumentError as error:
                raise InstrumentError(f"{self.name}: {str(error).removeprefix(f'{self.name}: ')}") from error
            finally:
                self._attempting = False

    def _attempt(self, exchange: Callable[[], T]) -> T:
        failures: list[LinkError] = []
        while len(failures) < ATTEMPTS:
            try:
                self._ensure_open()
                result = exchange()
            except LinkError as error:
                # A late reply would answer the next query. A new connection cannot receive it.
                self.link.close()
                failures.append(error)
                self.sleep()
            else:
                self.incidents += [f"{self.name}: {failure}; asked again" for failure in failures]
                return result
        raise InstrumentError(
            f"{failures[-1]}, {ATTEMPTS} times at {self.address}. "
            f"Check its power, its cable and {self.key('address')}."
        ) from failures[-1]

    def _ensure_open(self) -> None:
        if not self.link.is_open:
            self._identified = False
            self.link.open()
            self._greet()
        if not self._identified:
            identity, known = self._identify(), self.identity.get()
            if known and identity != known:
                raise LinkError(f"answers as {identity[:80]!r}, but was {known!r}")
            if not re.search(self.models, identity, re.IGNORECASE):
                raise InstrumentError(
                    f"{self.address} answers as {identity[:80]!r}, which this driver does not know. "
                    f"Check {self.key('address')} and {self.key('driver')}."
                )
            self._learn()
            self.identity.put(identity)
            self._identified = True

    def submit(self, job: Callable[[], object]) -> Status:
        """Queue a job on this instrument's worker thread, and return at once.

        Parameters
        ----------
        job : callable
            Takes no arguments.

        Returns
        -------
        Status
            Done when the job ends. It carries any exception of the job.

        Examples
        --------
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     bench.lo.submit(bench.lo.connect).wait()
        """
        self._bench_interlock.check_open()
        return self._worker.submit(job)

    def sleep(self, seconds: float = 0.0) -> None:
        """Wait on the bench's clock, which a dry run skips forward. A job can be cancelled here.

        Parameters
        ----------
        seconds : float
            How long to wait, in s.
        """
        self._worker.sleep(seconds)

    def wait_until(self, done: Callable[[], object], *, within: float, every: float) -> bool:
        """Poll a condition on the bench's clock.

        Parameters
        ----------
        done : callable
            Takes no arguments, and returns a true value once the wait is over.
        within : float
            The longest wait, in s.
        every : float
            Time between polls, in s.

        Returns
        -------
        bool
            False if the time ran out.

        Examples
        --------
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     bench.probe.wait_until(bench.probe.locked.get, within=5, every=0.5)
        True
        """
        # Only the pauses count, so that a slow or repeated exchange does not use up the time.
        waited = 0.0
        while not done():
            if waited > within:
                return False
            self.sleep(every)
            waited += every
        return True

    def problems(self) -> list[Problem]:
        """Check the instrument's health. No setting is changed.

        Returns
        -------
        list of Problem
            Empty if it is ready to measure.

        Examples
        --------
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     bench.rail.problems()
        []
        """
        fault = self.fault.get()
        return ([Problem(fault)] if fault else []) + self.attempt(self._problems)

    def recover(self) -> Status:
        """Wait for a fault that can clear by itself, such as a laser's lost lock.

        Returns
        -------
        Status
            Done once there is no fault. It fails with `InstrumentError` if the fault remains.

        Examples
        --------
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     bench.probe.recover().wait()
        """

        def job() -> None:
            self._wait_for_recovery()
            if fault := self.fault.get():
                raise InstrumentError(f"{self.name}: {fault}")

        return self.submit(job)

    def make_safe(self) -> None:
        """Cancel this instrument's jobs, then stop its motion, turn its output off or end its scan.

        Examples
        --------
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     bench.lo.output.put(True)
        ...     bench.lo.make_safe()
        ...     bench.lo.output.get()
        False
        """
        self._worker.cancel()
        self._make_safe()

    def _checked_options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        given = {name: _unquoted(value, self.default_options.get(name)) for name, value in given.items()}
        for name, value in given.items():
            key = self.key(f"options.{name}")
            if name not in self.default_options:
                hint = suggest(name, self.default_options) if self.default_options else "Remove it."
                raise InputError(f"{key}: this driver has no such option. {hint}")
            default = self.default_options[name]
            if default is None:  # the driver checks it
                continue
            if type(value) is not type(default) and (type(value), type(default)) != (int, float):
                raise InputError(f"{key}: {value!r} does not fit. Give a value like {default!r}.")
        return {**self.default_options, **given}

    def _make_link(self, framing: Framing, timeout: float) -> Link:
        if not self.address:
            raise InputError(
                f"{self.key('address')}: missing. Put it in a bench file, or do a dry run with --sim."
            )
        try:
            return link_to(self.address, framing, timeout)
        except InputError as error:
            raise InputError(f"{self.key('address')}: {error}") from error

    def _greet(self) -> None:
        """Synchronise a new connection: read a banner, or discard stale bytes."""

    def _identify(self) -> str:
        raise NotImplementedError

    def _learn(self) -> None:
        """Query the instrument's fixed properties, such as ranges and units."""

    def _read_fault(self) -> str:
        """Why a reading taken just now would be wrong, and the fix; else empty. Asked at every point."""
        return ""

    def _problems(self) -> list[Problem]:
        """Slower checks, made once before a run."""
        return []

    def _wait_for_recovery(self) -> None:
        """Wait for a fault that can clear by itself. By default, do not wait."""

    def _make_safe(self) -> None:
        """Stop motion or turn the output off. By default, do nothing."""


def _unquoted(value: Any, default: Any) -> Any:
    """An option's number or switch that was typed in quotes."""
    if not (isinstance(value, str) and isinstance(default, int | float)):
        return value
    if isinstance(default, bool):
        return {"true": True, "false": False}.get(value.strip().lower(), value)
    try:
        return type(default)(value)
    except ValueError:
        return value

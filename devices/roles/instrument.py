"""What every instrument has: a link, an identity, retries, a worker, checks and a safe state."""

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
    """What is wrong and how to fix it. One that is not `fatal` is a warning."""

    text: str
    fatal: bool = True


class Instrument(Device):
    """Nothing is sent until the first use. A driver fills in the hooks, whose names start with `_`.

    Hooks run inside `attempt`, so they just use `self.link`, and must be safe to repeat.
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
        self._interlock = Interlock()  # a bench puts its own here
        self._identified = self._attempting = False

    def key(self, name: str) -> str:
        """The bench file's key, for messages."""
        return f"instruments.{self.name}.{name}"

    def connect(self) -> None:
        """Open the link and check what answers. This changes nothing on the instrument."""
        self.attempt(lambda: None)

    def close(self) -> None:
        """Close the link and end the worker thread. The next use opens them again."""
        self._worker.close()
        with self.link.lock:
            self.link.close()

    def attempt(self, exchange: Callable[[], T]) -> T:
        """Run an exchange. After a lost or garbled reply, reconnect and run it again."""
        self._interlock.check_open()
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
        """Run a job on this instrument's worker thread."""
        self._interlock.check_open()
        return self._worker.submit(job)

    def sleep(self, seconds: float = 0.0) -> None:
        self._worker.sleep(seconds)

    def wait_until(self, done: Callable[[], object], *, within: float, every: float) -> bool:
        """Poll on the clock. False once `within` seconds have passed."""
        # Only the pauses count, so that a slow or repeated exchange does not use up the time.
        waited = 0.0
        while not done():
            if waited > within:
                return False
            self.sleep(every)
            waited += every
        return True

    def problems(self) -> list[Problem]:
        """Everything that stands in the way of a measurement. This changes nothing on the instrument."""
        fault = self.fault.get()
        return ([Problem(fault)] if fault else []) + self.attempt(self._problems)

    def recover(self) -> Status:
        """Wait for a fault to pass where that can be hoped for. Fails if it stays."""

        def job() -> None:
            self._wait_for_recovery()
            if fault := self.fault.get():
                raise InstrumentError(f"{self.name}: {fault}")

        return self.submit(job)

    def make_safe(self) -> None:
        """Drop what is under way, then stop moving or radiating."""
        self._worker.cancel()
        self._make_safe()

    def _checked_options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        for name, value in given.items():
            key = self.key(f"options.{name}")
            if name not in self.default_options:
                hint = suggest(name, self.default_options) if self.default_options else "Remove it."
                raise InputError(f"{key}: this driver has no such option. {hint}")
            default = self.default_options[name]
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
        """Get in step on a link that has just been opened: read a banner, or drop stale bytes."""

    def _identify(self) -> str:
        raise NotImplementedError

    def _learn(self) -> None:
        """Ask for what does not change, such as ranges and units."""

    def _read_fault(self) -> str:
        """Why a reading taken just now would be wrong, and the fix; else empty. Asked at every point."""
        return ""

    def _problems(self) -> list[Problem]:
        """Slower checks, made once before a run."""
        return []

    def _wait_for_recovery(self) -> None:
        """Most faults do not pass by waiting."""

    def _make_safe(self) -> None:
        """Most instruments are safe as they are."""

"""Makes a bench safe from any thread, and keeps a stopped or closed bench from driving anything."""

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Protocol

from labctl.analysis.errors import InputError, Stopped
from labctl.devices.windows import staying_awake


class _Securable(Protocol):
    @property
    def by_hand(self) -> str: ...

    def make_safe(self) -> None: ...


class Interlock:
    """The devices of a bench share one, and ask it before they act."""

    def __init__(self) -> None:
        self.closed = False
        self.stop_reason = ""  # lasts until the work under way has ended
        self.unsafe: dict[str, str] = {}  # by role: what could not be made safe at the last try
        # A RunEngine stops its motors before it pauses anything else, and a silent rail makes it wait.
        self.on_rail_stop: list[Callable[[], None]] = []
        self._process = os.getpid()
        self._users = 0
        self._securing = 0  # calls of `make_safe` under way
        self._lock = threading.Condition()

    @property
    def is_usable(self) -> bool:
        # Python's exit collects a paused plan, whose clean-up would wait for ever for a thread to start.
        return not self.closed and self.is_in_its_process and not sys.is_finalizing()

    @property
    def is_in_its_process(self) -> bool:
        """False in a forked child, which has none of the devices' threads."""
        return self._process == os.getpid()

    @property
    def is_busy(self) -> bool:
        return self._users > 0

    @property
    def has_plan(self) -> bool:
        """Whether a guarded plan is running or paused."""
        return bool(self.on_rail_stop)

    def check_open(self) -> None:
        if self.closed:
            raise InputError("This bench is closed, so it drives nothing. Open one with `labctl.open_bench`.")
        if not self.is_in_its_process:
            raise InputError("This bench belongs to the process that opened it. Open one in this process.")

    def check_may_drive(self) -> None:
        """Before RF goes on or a horn moves."""
        if self.stop_reason and (self.is_busy or not self.closed):
            raise Stopped(self.stop_reason)
        self.check_open()

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Marks work that `stop` must end, and during which the PC must not sleep."""
        self.check_may_drive()
        with self._lock:
            self._users += 1
        try:
            with staying_awake():
                yield
        finally:
            with self._lock:
                self._users -= 1
                self.stop_reason = self.stop_reason if self._users else ""

    def stop(self, reason: str) -> None:
        """Refuse to drive until the work under way has ended. Follow this with `make_safe`."""
        with self._lock:
            if self._users and not self.stop_reason:
                self.stop_reason = reason

    @contextlib.contextmanager
    def closing(self) -> Iterator[None]:
        """Inside, only clean-up reaches the instruments. Afterwards nothing does."""
        self.stop_reason = "The bench was closed."
        try:
            yield
        finally:
            with self._lock:  # a plan that is ending makes the bench safe too, and must not be cut off
                self._lock.wait_for(lambda: not self._securing)
                self.closed = True

    @contextlib.contextmanager
    def stopping_rail(self) -> Iterator[None]:
        """Calls `on_rail_stop` beside the stop, so that neither waits for the other."""
        threads = [threading.Thread(target=callback) for callback in self.on_rail_stop if self.is_usable]
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            for thread in threads:
                thread.join()

    def make_safe(self, devices: Mapping[str, _Securable]) -> dict[str, str]:
        """Do each role's clean-up, side by side so that none waits for another. Returns the failures."""
        if not self.is_in_its_process:  # where the lock may be held for ever
            return {}
        with self._lock:
            if not self.is_usable:
                return {}
            self._securing += 1
        try:
            return self._secure_all(devices)
        finally:
            with self._lock:
                self._securing -= 1
                self._lock.notify_all()

    def _secure_all(self, devices: Mapping[str, _Securable]) -> dict[str, str]:
        failures: dict[str, str] = {}

        def secure(role: str) -> None:
            try:
                devices[role].make_safe()
            except Exception as error:
                failures[role] = f"NOT SAFE: {role}. {devices[role].by_hand}. ({error})"

        threads = []
        for role in devices:
            thread = threading.Thread(target=secure, args=(role,), name=f"labctl-safe-{role}")
            try:
                thread.start()
                threads.append(thread)
            except RuntimeError:  # Python 3.12 starts no thread while it exits
                secure(role)
        for thread in threads:
            thread.join()
        with self._lock:
            others = {role: text for role, text in self.unsafe.items() if role not in devices}
            self.unsafe = dict(sorted((others | failures).items()))
        return dict(sorted(failures.items()))

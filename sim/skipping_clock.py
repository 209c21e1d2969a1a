"""The virtual clock of a dry run, which skips ahead instead of waiting."""

import threading
from collections.abc import Callable
from typing import Protocol


class Clock(Protocol):
    def now(self) -> float: ...

    def sleep(self, seconds: float, wake: threading.Event | None = None, /) -> None: ...


class SkippingClock:
    """Moves only when someone waits, so a dry run is fast and repeatable, and knows its bench time.

    Waits add up even where they would overlap, which is right for plans that do one thing at a time.
    """

    def __init__(self) -> None:
        self._now = 0.0
        self._lock = threading.Lock()

    def now(self) -> float:
        return self._now

    def sleep(self, seconds: float, wake: threading.Event | None = None) -> None:
        with self._lock:
            self._now += seconds


class ClientClock:
    """A skipping clock as drivers see it: what they have sent takes effect before time moves on."""

    def __init__(self, clock: SkippingClock, catch_up: Callable[[], None]) -> None:
        self._clock, self._catch_up = clock, catch_up

    def now(self) -> float:
        self._catch_up()
        return self._clock.now()

    def sleep(self, seconds: float, wake: threading.Event | None = None) -> None:
        self._catch_up()
        self._clock.sleep(seconds)

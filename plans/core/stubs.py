"""Small steps that all plans use. They yield messages, since a stock stub formats the stack at each call."""

import asyncio
import contextlib
import math
from collections.abc import Awaitable, Callable, Generator, Iterable
from typing import Any, TypeVar

from bluesky.utils import FailedStatus, IllegalMessageSequence, Msg

from labctl.devices.adapters import main_field
from labctl.devices.protocols import Positioner, Readable, Setting

T = TypeVar("T")
Plan = Generator[Msg, Any, T]


class _Action:
    name, parent = "action", None

    def __init__(self, start: Callable[[], Any]) -> None:
        self._start = start

    def trigger(self) -> Any:  # on the class, where Bluesky's check of the protocol is cached
        return self._start()


class Chore(_Action):
    """An action that measures nothing, and so needs no RF."""


class _Call:
    """`locate` is the one message that awaits a method and leaves nothing behind in the RunEngine."""

    name, parent = "call", None

    def __init__(self, function: Callable[[], Awaitable[None]]) -> None:
        self._function = function

    def locate(self) -> Awaitable[None]:
        return self._function()

    set = locate  # the protocol asks for it


def perform(start: Callable[[], Any], *, measures: bool = False) -> Plan[None]:
    """Have the RunEngine call `start`, and wait for the status that it returns."""
    yield Msg("trigger", (_Action if measures else Chore)(start), group="action")
    yield Msg("wait", group="action")


def call(function: Callable[[], Awaitable[None]]) -> Plan[None]:
    """Have the RunEngine await `function`, and again if it rewinds past here."""
    yield Msg("locate", _Call(function))


async def finished(status: Any) -> None:
    """Wait for an ophyd status, and raise its error."""
    loop, done = asyncio.get_running_loop(), asyncio.Event()
    status.add_callback(lambda _: loop.is_closed() or loop.call_soon_threadsafe(done.set))
    await done.wait()
    if not status.success:
        raise status.exception()


def event(stream: str, readables: Iterable[Readable], run: object = None) -> Plan[None]:
    yield Msg("create", name=stream, run=run)
    try:
        for readable in readables:
            yield Msg("read", readable, run=run)
    except Exception:
        with contextlib.suppress(IllegalMessageSequence):  # a rewind may have closed the event
            yield Msg("drop", run=run)
        raise
    yield Msg("save", run=run)


def put(movable: Setting | Positioner, value: Any) -> Plan[None]:
    """Set and wait. Plans do one thing at a time, which keeps a dry run repeatable."""
    yield Msg("set", movable, value, group="put")
    yield Msg("wait", group="put")


def read_values(readable: Readable) -> Plan[dict[str, Any]]:
    """Empty where a plan is only being listed, as by `summarize_plan`."""
    readings = yield Msg("read", readable)
    return {key: reading["value"] for key, reading in (readings or {}).items()}


def position_of(positioner: Positioner) -> Plan[float]:
    values = yield from read_values(positioner)
    position = values.get(main_field(positioner), 0.0)
    return math.nan if position is None else float(position)


def with_plain_errors(plan: Plan[T]) -> Plan[T]:
    """Raise an instrument's own error in place of the RunEngine's wrapper, which does not show it."""
    try:
        return (yield from plan)
    except FailedStatus as failed:
        raise (failed.__cause__ or failed) from None

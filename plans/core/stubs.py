"""Small steps that all plans use. They yield messages, since a stock stub formats the stack at each call."""

from collections.abc import Callable, Generator
from typing import Any, TypeVar

from bluesky.utils import FailedStatus, Msg

from labctl.devices.clock import Clock
from labctl.devices.roles.worker import Worker

T = TypeVar("T")
Plan = Generator[Msg, Any, T]


class _Action:
    name, parent = "action", None

    def __init__(self, start: Callable[[], Any]) -> None:
        self.trigger = start


def perform(start: Callable[[], Any]) -> Plan[None]:
    """Have the RunEngine call `start`, and wait for the status that it returns."""
    yield Msg("trigger", _Action(start), group="action")
    yield Msg("wait", group="action")


def wait(clock: Clock, seconds: float) -> Plan[None]:
    """`bps.sleep` on the bench's clock, which a dry run skips."""
    yield from perform(lambda: Worker("wait", clock).submit(lambda: clock.sleep(seconds)))


def put(movable: Any, value: Any) -> Plan[None]:
    """Set and wait. Plans do one thing at a time, which keeps a dry run repeatable."""
    yield Msg("set", movable, value, group="put")
    yield Msg("wait", group="put")


def read_values(readable: Any) -> Plan[dict[str, Any]]:
    """Empty where a plan is only being listed, as by `summarize_plan`."""
    readings = yield Msg("read", readable)
    return {key: reading["value"] for key, reading in (readings or {}).items()}


def main_field(device: Any) -> str:
    """The key of a device's reading that matters most."""
    return str(next(iter(getattr(device, "hints", {}).get("fields", [])), device.name))


def position_of(positioner: Any) -> Plan[float]:
    values = yield from read_values(positioner)
    return float(values.get(main_field(positioner), 0.0))


def with_plain_errors(plan: Plan[T]) -> Plan[T]:
    """Raise an instrument's own error in place of the RunEngine's wrapper, which does not show it."""
    try:
        return (yield from plan)
    except FailedStatus as failed:
        raise (failed.__cause__ or failed) from None

"""Keeps the bench safe however a plan pauses or ends."""

import logging
from typing import Any, TypeVar

from bluesky.preprocessors import msg_mutator
from bluesky.utils import Msg

from labctl.analysis.errors import InstrumentError
from labctl.devices.safety import make_safe
from labctl.plans.core.roles import Roles
from labctl.plans.core.stubs import Plan, with_plain_errors

T = TypeVar("T")
log = logging.getLogger("labctl")


def guarded(bench: Roles, plan: Plan[T]) -> Plan[T]:
    """Run any plan so that a pause, an abort or a fault stops the rails and turns RF off.

    Resuming after a pause turns back on what was on. Its runs record the bench, and if it is simulated.
    """

    def with_bench(message: Msg) -> Msg:
        if message.command != "open_run":
            return message
        bench.connect()
        return message._replace(kwargs=bench.metadata() | message.kwargs)

    return _guarded(_Guard(bench), msg_mutator(plan, with_bench))


def _guarded(guard: "_Guard", plan: Plan[T]) -> Plan[T]:
    yield Msg("stage", guard)
    try:
        result = yield from with_plain_errors(plan)
    except Exception as error:
        yield Msg("unstage", guard)
        for failure in guard.bench.unsafe:
            error.add_note(failure)
        raise
    yield Msg("unstage", guard)
    if guard.bench.unsafe:
        raise InstrumentError("\n".join(guard.bench.unsafe))
    return result


class _Guard:
    """A finalizer does not run on a pause or a halt, but the RunEngine tells what is staged of both."""

    name, parent = "guard", None

    def __init__(self, bench: Roles) -> None:
        self.bench = bench
        self._paused_outputs: list[Any] = []

    def stage(self) -> list[Any]:
        self.bench.unsafe = []
        return [self]

    def unstage(self) -> list[Any]:
        self._make_safe()
        return [self]

    def pause(self) -> None:
        # What was last set, since asking a dead instrument would hold up the others.
        outputs = [device.output for device in self.bench.devices().values() if hasattr(device, "output")]
        self._paused_outputs += [
            out for out in outputs if (out.last_written if hasattr(out, "last_written") else out.get())
        ]
        self._make_safe()

    def resume(self) -> None:
        while self._paused_outputs:
            self._paused_outputs[0].put(True)
            self._paused_outputs.pop(0)

    def _make_safe(self) -> None:
        self.bench.unsafe = make_safe(self.bench.devices().values())
        for failure in self.bench.unsafe:
            log.error(failure)

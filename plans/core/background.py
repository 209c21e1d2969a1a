"""Computes or waits inside a plan, on a thread, so that a pause or Ctrl-C is not held up."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from ophyd.status import Status

from labctl.plans.core.stubs import Plan, perform

T = TypeVar("T")


def in_background(compute: Callable[[], T]) -> Plan[T | None]:
    """Run `compute` once, also across a pause. None where a plan is only being listed."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(compute())
        except Exception as error:
            outcome.set_exception(error)

    # A daemon, so that an interrupted process need not wait for it.
    thread = threading.Thread(target=run, daemon=True)

    def start() -> Status:
        if thread.ident is None:
            thread.start()
        status = Status()
        outcome.add_done_callback(lambda _: status.set_finished())
        return status

    yield from perform(start)
    return None if thread.ident is None else outcome.result()

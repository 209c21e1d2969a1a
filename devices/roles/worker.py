"""A thread that runs one instrument's slow jobs in order, so that the RunEngine need not wait."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from ophyd.status import Status

from labctl.analysis.errors import InstrumentError
from labctl.devices.clock import Clock


class _Cancelled(BaseException):
    """Unwinds a job past any `except Exception`."""


class Worker:
    def __init__(self, name: str, clock: Clock) -> None:
        self._name, self._clock = name, clock
        self._executor = ThreadPoolExecutor(1, thread_name_prefix=name)
        self._last_job: Future[None] | None = None
        self._cancel = threading.Event()
        self._cancel_is_success = True
        self._job = threading.local()

    @property
    def is_current(self) -> bool:
        """Whether the caller is running inside one of this worker's jobs."""
        return getattr(self._job, "cancel", None) is not None

    @property
    def is_idle(self) -> bool:
        return self._last_job is None or self._last_job.done()

    def submit(self, job: Callable[[], object]) -> Status:
        status = Status()
        self._last_job = self._executor.submit(self._run, job, status, self._cancel)
        return status

    def cancel(self, *, success: bool = True) -> None:
        """End the running job at its next wait, drop those behind it, and return once all is quiet.

        A RunEngine can only resume if the statuses of what it stopped end in success.
        """
        if not self.is_current:
            self._cancel_is_success = success
            cancel, self._cancel = self._cancel, threading.Event()
            cancel.set()
            if self._last_job:
                self._last_job.result()

    def close(self) -> None:
        """Cancel, and end the thread. A later job starts a new one."""
        self.cancel()
        executor, self._executor = self._executor, ThreadPoolExecutor(1, thread_name_prefix=self._name)
        executor.shutdown(wait=not self.is_current)

    def sleep(self, seconds: float = 0.0) -> None:
        """Wait on the clock. Inside a job, this is where a cancel takes effect."""
        cancel: threading.Event | None = getattr(self._job, "cancel", None)
        if seconds > 0:
            self._clock.sleep(seconds, cancel)
        if cancel and cancel.is_set():
            raise _Cancelled

    def _run(self, job: Callable[[], object], status: Status, cancel: threading.Event) -> None:
        failure: Exception | None = None
        self._job.cancel = cancel
        try:
            self.sleep()
            job()
        except _Cancelled:
            if not self._cancel_is_success:
                failure = InstrumentError(f"{self._name} was stopped before it had finished.")
        except Exception as error:
            failure = error
        if failure:
            status.set_exception(failure)
        else:
            status.set_finished()

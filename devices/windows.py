"""Keeps a Windows PC awake during a run, and acts when its console closes. Elsewhere these do nothing."""

import contextlib
import ctypes
import functools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

_CLOSE, _LOG_OFF, _SHUT_DOWN = 2, 5, 6  # console events, after which the process has about 5 s
_CONTINUOUS, _SYSTEM_REQUIRED = 0x8000_0000, 0x1
_at_close: list[Callable[[], object]] = []


@contextlib.contextmanager
def staying_awake() -> Iterator[None]:
    """An idle PC does not go to sleep inside. Its screen may, and a closed lid still sends it to sleep."""
    if (kernel := _kernel()) is None:
        yield
        return
    done = threading.Event()

    # The request belongs to a thread, and a plan may end on another one than it began on.
    def hold() -> None:
        kernel.SetThreadExecutionState(ctypes.c_uint32(_CONTINUOUS | _SYSTEM_REQUIRED))
        done.wait()
        kernel.SetThreadExecutionState(ctypes.c_uint32(_CONTINUOUS))

    threading.Thread(target=hold, name="labctl-awake", daemon=True).start()
    try:
        yield
    finally:
        done.set()


def on_console_close(action: Callable[[], object]) -> Callable[[], None]:
    """Closing the console then waits for `action`, where Python would run no exit handler and no `finally`.

    Returns the function that takes this back.
    """
    _listen()
    _at_close.append(action)
    return functools.partial(_at_close.remove, action)


def _handle(event: int) -> bool:
    """Runs on a thread that Windows starts. The process ends when this returns."""
    if event in (_CLOSE, _LOG_OFF, _SHUT_DOWN):
        # Side by side, so that one silent instrument cannot use up the time of all.
        threads = [threading.Thread(target=action, daemon=True) for action in list(_at_close)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    return False  # Ctrl-C and Ctrl-Break go on to Python's own handlers


_handler: Any = None  # Windows holds no reference to it


def _listen() -> None:
    """The handler that was added last is called first, and Python's own would end the process at once."""
    global _handler
    if sys.platform == "win32":
        _handler = _handler or ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint32)(_handle)
        _kernel().SetConsoleCtrlHandler(_handler, False)
        _kernel().SetConsoleCtrlHandler(_handler, True)


@functools.cache
def _kernel() -> Any:
    if sys.platform == "win32":
        return ctypes.WinDLL("kernel32")
    return None

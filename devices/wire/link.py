"""The connection to one instrument: terminators, a timeout on every read, and a log of the traffic."""

import contextlib
import logging
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from labctl.analysis.errors import InputError, InstrumentError

wire_log = logging.getLogger("labctl.wire")
LONGEST_LINE = 65_536
_LAST_LOOK = 0.1  # s


class LinkError(InstrumentError):
    """A reply is missing or malformed. `Instrument.attempt` catches this, reconnects and tries again.

    Examples
    --------
    >>> labctl.devices.replies.number("ERR")
    Traceback (most recent call last):
    labctl.devices.wire.link.LinkError: ...
    """


@dataclass(frozen=True)
class Framing:
    r"""An instrument's message terminators and serial settings. A driver sets its `framing` to one.

    Parameters
    ----------
    write_end, read_end : bytes
        The terminator of each command, and of each reply.
    baud : int
        Baud rate, on a serial port.
    rtscts : bool
        Whether to use hardware flow control, on a serial port.

    Examples
    --------
    >>> labctl.devices.Framing(write_end=b"\r", baud=9600).read_end
    b'\n'
    """

    write_end: bytes = b"\n"
    read_end: bytes = b"\n"
    baud: int = 115_200
    rtscts: bool = False


class Link(ABC):
    """A byte stream to one instrument. Hold `lock` from each command until its reply has been read."""

    def __init__(self, address: str, framing: Framing, timeout: float) -> None:
        self.address, self.framing, self.timeout = address, framing, timeout
        self.lock = threading.RLock()
        self.is_open = False
        self.bytes_sent = self.bytes_received = 0
        # A dry run sets this: it returns once the emulators have done their sums, which take no bench time.
        self.wait_for_emulators: Callable[[], None] | None = None

    def open(self) -> None:
        self._log("open", b"")
        with self._translated("cannot connect"):
            self._open()
        self.is_open = True

    def close(self) -> None:
        if self.is_open:
            self.is_open = False
            self._log("close", b"")
            with contextlib.suppress(LinkError), self._translated("cannot close"):
                self._close()

    def write(self, command: str) -> None:
        if not (command.isascii() and command.isprintable()):
            raise InputError(f"{command!r} holds a control or non-ASCII character, so it was not sent.")
        self.write_bytes(command.encode() + self.framing.write_end)

    def write_bytes(self, data: bytes) -> None:
        self._log(">", data)
        with self._translated("the connection failed"):
            self._send(data)
        self.bytes_sent += len(data)

    def read(self, *, end: bytes | None = None, timeout: float | None = None) -> str:
        """The text up to the terminator, stripped."""
        end = end or self.framing.read_end
        timeout = timeout or self.timeout
        deadline = time.monotonic() + timeout
        data = bytearray()
        try:
            while not data.endswith(end):
                if len(data) > LONGEST_LINE:
                    raise LinkError("the reply does not end")
                data += self._more(LONGEST_LINE, end[-1:], deadline, timeout)
        finally:
            self._log("<", data)
        text = data[: -len(end)].decode("latin-1").strip()
        if not text.isascii():
            raise LinkError(f"garbled reply {text[:40]!a}")
        return text

    def read_bytes(self, count: int, *, timeout: float | None = None) -> bytes:
        timeout = timeout or self.timeout
        deadline = time.monotonic() + timeout
        data = bytearray()
        try:
            while len(data) < count:
                data += self._more(count - len(data), None, deadline, timeout)
        finally:
            self._log("<", data)
        return bytes(data)

    def query(self, command: str) -> str:
        with self.lock:
            self.write(command)
            return self.read()

    def _more(self, most: int, stop: bytes | None, deadline: float, timeout: float) -> bytes:
        remaining = deadline - time.monotonic()
        if remaining <= 0 and self.wait_for_emulators:
            self.wait_for_emulators()
        elif remaining <= 0:
            raise LinkError(f"no reply within {timeout:g} s")
        with self._translated("the connection failed"):
            data = self._receive(most, stop, remaining if remaining > 0 else min(_LAST_LOOK, timeout / 8))
        if remaining <= 0 and not data:
            raise LinkError(f"no reply within {timeout:g} s")
        self.bytes_received += len(data)
        return data

    @contextlib.contextmanager
    def _translated(self, what: str) -> Iterator[None]:
        try:
            yield
        except LinkError:
            raise
        # pyvisa-py raises a bare Exception when it cannot connect, and pyserial lets termios.error through.
        except Exception as error:
            raise LinkError(f"{what} ({' '.join(str(error).split())})") from error

    def _log(self, direction: str, data: bytes | bytearray) -> None:
        if wire_log.isEnabledFor(logging.DEBUG):
            more = f" ... {len(data)} bytes" if len(data) > 200 else ""
            wire_log.debug("%s %s %r%s", self.address, direction, bytes(data[:200]), more)

    @abstractmethod
    def _open(self) -> None: ...

    @abstractmethod
    def _close(self) -> None: ...

    @abstractmethod
    def _send(self, data: bytes) -> None: ...

    @abstractmethod
    def _receive(self, most: int, stop: bytes | None, timeout: float) -> bytes:
        """At most `most` bytes and none past the byte `stop`. Empty when none came in time."""

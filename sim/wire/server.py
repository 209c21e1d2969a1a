"""Serves an emulator on a loopback TCP port, with simulated latency and communication faults."""

import contextlib
import select
import socket
import threading
import time
from collections.abc import Callable, Iterable

from labctl.sim.emulator import Emulator

HOST = "127.0.0.1"
QUIET_SECONDS = 0.02
GREETING_DELAY = 0.02  # pyserial throws away whatever arrives while it opens
GARBAGE = b"\xf8\x00?~\x1b"


class EmulatorServer:
    """`before_message` runs ahead of each message; `late_by` is how long a late reply takes, in real time."""

    def __init__(self, emulator: Emulator, before_message: Callable[[], None], late_by: float) -> None:
        self.emulator, self.before_message, self.late_by = emulator, before_message, late_by
        self.wire_faults: list[str] = []
        self._listener = socket.create_server((HOST, 0))
        self.port: int = self._listener.getsockname()[1]
        self.connections: list[_Connection] = []
        self._close_lock = threading.Lock()
        self._thread = threading.Thread(target=self._accept, name="labctl emulator", daemon=True)
        self._thread.start()

    @property
    def address(self) -> str:
        return (
            f"socket://{HOST}:{self.port}"
            if self.emulator.on_serial_port
            else f"TCPIP::{HOST}::{self.port}::SOCKET"
        )

    def close(self) -> None:
        """Close every socket and join every thread. A second call does nothing."""
        self.emulator.closing.set()
        with self._close_lock:
            if self._thread.is_alive():
                socket.create_connection((HOST, self.port)).close()  # wakes accept() on every system
                self._thread.join()
            self._listener.close()
            for connection in self.connections:
                connection.hang_up()
            for connection in self.connections:
                connection.thread.join()
            self.connections = []

    def _accept(self) -> None:
        while True:
            client, _ = self._listener.accept()
            if self.emulator.closing.is_set():
                client.close()
                return
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection = _Connection(self, client)
            self.connections = [*(other for other in self.connections if other.thread.is_alive()), connection]
            connection.thread.start()


def catch_up(servers: Iterable[EmulatorServer]) -> None:
    """Return once all that clients have sent has been acted on."""
    connections = [
        connection for server in servers for connection in server.connections if connection.is_open
    ]
    # Nearly always nothing waits, and one look at all sockets shows it. A message is read with `busy` held.
    with contextlib.suppress(OSError, ValueError):  # one has just been closed, or there are none
        waiting = select.select([connection.client for connection in connections], [], [], 0)[0]
        if not waiting and not any(connection.busy.locked() for connection in connections):
            return
    for connection in connections:
        connection.catch_up()


class _Connection:
    def __init__(self, server: EmulatorServer, client: socket.socket) -> None:
        self._server, self._emulator, self.client = server, server.emulator, client
        self._bench = self._emulator.bench
        self.busy = threading.Lock()
        self._stalled = False  # by a late reply, or a client that does not read
        self.is_open = True
        self.thread = threading.Thread(target=self.serve, name="labctl emulator connection", daemon=True)

    def serve(self) -> None:
        try:
            with self._bench.lock:
                greeting = self._emulator.greeting()
            if greeting:
                time.sleep(GREETING_DELAY * self._emulator.on_serial_port)
                self._send(greeting)
            self._converse()
        except OSError:
            pass  # the client has gone
        finally:
            with self.busy:
                self.is_open = False
                self.client.close()

    def catch_up(self) -> None:
        while not self._stalled:
            with self.busy:
                if not (self.is_open and self._readable(0)):
                    return
            time.sleep(0)

    def hang_up(self) -> None:
        with contextlib.suppress(OSError):
            self.client.shutdown(socket.SHUT_RDWR)

    def _converse(self) -> None:
        pending = b""
        while True:
            quiet = not self._readable(QUIET_SECONDS)
            with self.busy:
                if not quiet:
                    if not (received := self.client.recv(65_536)):
                        return
                    pending += received
                with self._bench.lock:
                    messages, pending = self._emulator.split(pending, quiet=quiet)
                    replies = [] if messages else [self._emulator.unprompted()]
                replies += [self._answer(message) for message in messages]
            for reply in filter(None, replies):
                self._send(reply)

    def _answer(self, message: bytes) -> bytes:
        emulator = self._emulator
        emulator.wait(emulator.latency / 2 + len(message) / emulator.bytes_per_second)
        with self._bench.lock:
            self._server.before_message()
            if "dead" in self._server.wire_faults:
                return b""
            reply = emulator.unprompted() + emulator.respond(message.decode("latin-1"))
        if reply:
            emulator.wait(emulator.latency / 2 + len(reply) / emulator.bytes_per_second)
        return reply

    def _send(self, reply: bytes) -> None:
        faults = self._server.wire_faults
        with self._bench.lock:
            fault = "dead" if "dead" in faults else faults.pop(0) if faults else ""
        if fault in ("timeout", "dead"):
            return
        if fault == "drop":
            self.client.sendall(reply[: len(reply) // 2])
            raise ConnectionAbortedError
        self._stalled = fault == "late" or len(reply) > 65_536
        if fault == "late" and self._emulator.closing.wait(self._server.late_by):
            raise ConnectionAbortedError
        self.client.sendall(GARBAGE + reply[1:] if fault == "garbage" else reply)
        self._stalled = False

    def _readable(self, timeout: float) -> bool:
        return bool(select.select([self.client], [], [], timeout)[0])

"""VXI-11 and HiSLIP servers on loopback, in front of an emulator's raw socket.

As on an instrument, a reply that nobody read outlasts the client's connection, until a device clear.
"""

import contextlib
import select
import socket
import struct
import threading

HOST = "127.0.0.1"


def exactly(connection, count):
    data = b""
    while len(data) < count:
        if not (more := connection.recv(count - len(data))):
            raise ConnectionResetError
        data += more
    return data


class FrontEnd:
    def __init__(self, server):
        self._port, self._sockets, self._threads = server.port, [], []
        self._greeting = server.emulator.greeting()
        self.clear()
        self._listener = socket.create_server((HOST, 0))
        self.port, self._closing = self._listener.getsockname()[1], threading.Event()
        self._start(self._accept)

    def clear(self):
        self.instrument, self.queue = socket.create_connection((HOST, self._port)), b""
        self.instrument.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._sockets.append(self.instrument)
        exactly(self.instrument, len(self._greeting))  # it belongs to the raw socket alone

    def close(self):
        self._closing.set()
        socket.create_connection((HOST, self.port)).close()
        self._threads[0].join()
        for connection in self._sockets:
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
        for thread in self._threads:
            thread.join()
        for connection in (*self._sockets, self._listener):
            connection.close()

    def fetch(self, timeout):
        """Whether the instrument added to its output queue in time."""
        if not select.select([self.instrument], [], [], timeout)[0]:
            return False
        if not (more := self.instrument.recv(1 << 20)):
            self.clear()
            raise ConnectionResetError
        self.queue += more
        return True

    def reply_is_whole(self):
        if self.queue[:1] == b"#" and self.queue[1:2].isdigit():
            digits = int(self.queue[1:2])
            size = self.queue[2 : 2 + digits]
            if size.isdigit():  # a lock-in ends its block with no line feed
                return len(self.queue) >= 2 + digits + int(size)
        return self.queue.endswith(b"\n")

    def _start(self, target, *arguments):
        self._threads.append(threading.Thread(target=target, args=arguments, daemon=True))
        self._threads[-1].start()

    def _accept(self):
        while not self._closing.is_set():
            client, _ = self._listener.accept()
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._sockets.append(client)
            self._start(self._serve, client)

    def _serve(self, client):
        with contextlib.suppress(OSError):
            self.converse(client)
        with contextlib.suppress(OSError):
            client.shutdown(socket.SHUT_RDWR)


class Vxi11(FrontEnd):
    CREATE, WRITE, READ, CLEAR = 10, 11, 12, 15
    TIMEOUT, BY_COUNT, BY_TERMINATOR, END = 15, 1, 2, 4

    @property
    def address(self):
        return f"TCPIP::{HOST},{self.port}::inst0::INSTR"

    def converse(self, client):
        while True:
            call, last = b"", False
            while not last:
                [mark] = struct.unpack(">I", exactly(client, 4))
                call, last = call + exactly(client, mark & 0x7FFF_FFFF), mark >> 31
            xid, *_, procedure = struct.unpack(">6I", call[:24])
            reply = struct.pack(">6I", xid, 1, 0, 0, 0, 0) + self.answer(procedure, call[40:])
            client.sendall(struct.pack(">I", len(reply) | 1 << 31) + reply)

    def answer(self, procedure, arguments):
        if procedure == self.CREATE:
            return struct.pack(">4I", 0, 1, 0, 1 << 20)
        if procedure == self.WRITE:
            size = struct.unpack(">5I", arguments[:20])[-1]
            self.instrument.sendall(arguments[20 : 20 + size])
            return struct.pack(">2I", 0, size)
        if procedure == self.READ:
            _, most, milliseconds, _, flags, terminator = struct.unpack(">6I", arguments[:24])
            return self.read(most, milliseconds / 1e3, bytes([terminator]) if flags & 0x80 else None)
        if procedure == self.CLEAR:
            self.clear()
        return struct.pack(">I", 0)

    def read(self, most, timeout, terminator):
        if not (self.queue or self.fetch(timeout)):
            return struct.pack(">3I", self.TIMEOUT, 0, 0)
        while not self.reply_is_whole() and self.fetch(0.05):
            pass
        data = self.queue[:most]
        reason = self.BY_COUNT * (len(data) == most)
        if terminator and terminator in data:
            data, reason = data[: data.index(terminator) + 1], self.BY_TERMINATOR
        self.queue = self.queue[len(data) :]
        reason |= self.END * (not self.queue)
        return struct.pack(">3I", 0, reason, len(data)) + data + bytes(-len(data) % 4)


class Hislip(FrontEnd):
    HEADER = struct.Struct(">2sBBIQ")
    DATA, DATA_END, CLEAR_COMPLETE, SIZE = 6, 7, 8, 15
    # Initialize, its asynchronous twin, the largest message, and the two halves of a device clear.
    ANSWERS = {0: (1, 0x0100_0001), 17: (18, 0), 15: (16, 0), 19: (23, 0), 8: (9, 0)}  # noqa: RUF012

    @property
    def address(self):
        return f"TCPIP::{HOST}::hislip0,{self.port}::INSTR"

    def converse(self, client):
        asked = None  # the id of the last message, which a reply carries
        while True:
            watched = [client] if asked is None else [client, self.instrument]
            if client not in select.select(watched, [], [])[0]:
                if self.fetch(0) and self.reply_is_whole():
                    self.send(client, self.DATA_END, asked, self.queue)
                    self.queue = b""
                continue
            _, kind, _, parameter, size = self.HEADER.unpack(exactly(client, self.HEADER.size))
            payload = exactly(client, size)
            if kind in (self.DATA, self.DATA_END):
                asked = parameter
                self.instrument.sendall(payload)
                continue
            if kind == self.CLEAR_COMPLETE:
                self.clear()
            self.send(client, *self.ANSWERS[kind], payload if kind == self.SIZE else b"")

    def send(self, client, kind, parameter, payload):
        client.sendall(self.HEADER.pack(b"HS", kind, 0, parameter, len(payload)) + payload)

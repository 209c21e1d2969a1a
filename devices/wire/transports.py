"""Links over pyvisa and pyserial. The form of the address chooses between them."""

import contextlib
import importlib.util
import re
import select
import socket
import weakref
from typing import Any

import pyvisa
import serial

from labctl.analysis.errors import InputError
from labctl.devices.wire.link import Framing, Link, LinkError

_SERIAL_ADDRESS = re.compile(r"(socket|rfc2217)://[\w.\-]+:\d+|COM\d+|/[\w./:\-+]+", re.IGNORECASE)
_COM_PORT = re.compile(r"(?:\\\\\.\\)?(COM\d+)", re.IGNORECASE)
_LARGEST_READ = 4096  # beyond this pyvisa-py reads ahead, into a buffer of its own
_links: weakref.WeakValueDictionary[tuple[str, bytes, bytes], Link] = weakref.WeakValueDictionary()


def link_to(address: str, framing: Framing, timeout: float) -> Link:
    """The link to `address`, not yet open. Two roles in one box get the same one."""
    address = one_spelling(address)
    kind: type[Link] = SerialLink if _SERIAL_ADDRESS.fullmatch(address) else VisaLink
    # A port opens only once, so where the roles' tables differ in baud or timeout, the last one counts.
    link = _links.setdefault((address, framing.write_end, framing.read_end), kind(address, framing, timeout))
    link.framing, link.timeout = framing, timeout
    return link


def one_spelling(address: str) -> str:
    """Windows takes `com12` and its long form, with the device prefix, for `COM12`."""
    port = _COM_PORT.fullmatch(address)
    return port[1].upper() if port else address


class VisaLink(Link):
    def __init__(self, address: str, framing: Framing, timeout: float) -> None:
        super().__init__(address, framing, timeout)
        try:
            parsed = pyvisa.rname.parse_resource_name(address) if address.isprintable() else None
        except (ValueError, IndexError):
            parsed = None
        if parsed is None or parsed.interface_type == "ASRL":
            raise InputError(
                f"{address!r} is not an address that labctl opens. Give a VISA name "
                "(TCPIP::HOST::5025::SOCKET), a serial port by its own name (COM3, /dev/ttyUSB0) or socket://HOST:PORT."
            )
        self._is_socket = parsed.resource_class == "SOCKET"
        self._is_usb = parsed.interface_type == "USB"
        self._resource: Any = None
        self._socket: socket.socket | None = None
        self._stop: bytes | None = None

    def _open(self) -> None:
        # A raw socket needs no vendor library. USB and GPIB use one where it is installed.
        try:
            manager = pyvisa.ResourceManager("@py" if self._is_socket else "")
            self._resource = manager.open_resource(self.address, open_timeout=round(self.timeout * 1000))
        except ValueError as error:
            if self._is_usb and not importlib.util.find_spec("libusb_package"):
                raise LinkError(
                    'USB needs a VISA library or the extra (in labctl\'s source folder: pip install ".[usb]")'
                ) from error
            raise
        self._stop = None
        if self._is_socket:
            session = getattr(manager.visalib, "sessions", {}).get(self._resource.session)
            self._socket = _prompt_socket(getattr(session, "interface", None))
        else:
            # Reopening does not empty the output queue here. On a socket, clear() can loop for ever.
            with contextlib.suppress(pyvisa.Error, NotImplementedError):
                self._resource.clear()

    def _close(self) -> None:
        self._resource.close()

    def _send(self, data: bytes) -> None:
        self._resource.write_raw(data)

    def _receive(self, most: int, stop: bytes | None, timeout: float) -> bytes:
        if self._socket:
            # pyvisa-py looks at its timeout only while the line is quiet, and misses a hang-up.
            count = _arrived(self._socket, most, stop, timeout)
            return bytes(self._resource.read_bytes(count)) if count else b""
        if stop != self._stop:
            self._resource.read_termination = stop and stop.decode()
            self._stop = stop
        self._resource.timeout = max(1, round(timeout * 1000))
        try:
            return bytes(self._resource.read_bytes(most, chunk_size=most, break_on_termchar=stop is not None))
        except pyvisa.VisaIOError as error:
            if error.error_code != pyvisa.constants.StatusCode.error_timeout:
                raise
            # What came before the timeout is lost, so reading on would give a reply with a hole in it.
            raise LinkError(f"no reply within {timeout:.2g} s") from error


class SerialLink(Link):
    _POLL_SECONDS = 0.05  # a fixed port timeout, since changing it reconfigures the port
    _port: Any = None
    _socket: socket.socket | None = None

    def _open(self) -> None:
        self._port = serial.serial_for_url(
            self.address,
            baudrate=self.framing.baud,
            rtscts=self.framing.rtscts,
            timeout=self._POLL_SECONDS,
            write_timeout=None if self.address.startswith("rfc2217") else self.timeout,
            exclusive=True,
        )
        if self.address.startswith("socket://"):
            self._socket = _prompt_socket(getattr(self._port, "_socket", None))

    def _close(self) -> None:
        if self._socket:  # pyserial would sleep for 0.3 s after closing it
            self._port.is_open = False
            self._socket.close()
        else:
            self._port.close()

    def _send(self, data: bytes) -> None:
        self._port.write(data)

    def _receive(self, most: int, stop: bytes | None, timeout: float) -> bytes:
        if self._socket:
            return bytes(self._port.read(_arrived(self._socket, most, stop, timeout)))
        return bytes(self._port.read(1 if stop else most))


def _prompt_socket(connection: object) -> socket.socket | None:
    """A library's own socket, with Nagle's algorithm off: that holds a query back for 40 ms after a write."""
    if not isinstance(connection, socket.socket):
        return None
    with contextlib.suppress(OSError):  # a refused connection shows at the first write
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


def _arrived(connection: socket.socket, most: int, stop: bytes | None, timeout: float) -> int:
    """Wait for bytes, and count those that can be read at once, up to the byte `stop`."""
    if not select.select([connection], [], [], timeout)[0]:
        return 0
    if not (waiting := connection.recv(min(most, _LARGEST_READ), socket.MSG_PEEK)):
        raise LinkError("the connection failed (the instrument hung up)")
    return waiting.index(stop) + 1 if stop and stop in waiting else len(waiting)

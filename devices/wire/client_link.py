"""A link that another project's instrument object holds, through that object's own PyVISA resource."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

from labctl.devices.wire.link import Framing, Link, LinkError
from labctl.devices.wire.transports import one_spelling

T = TypeVar("T")


def visa_name(address: str) -> str:
    """The address as PyVISA spells it."""
    address = one_spelling(address)
    if match := re.fullmatch(r"socket://(.+):(\d+)", address):
        return f"TCPIP::{match[1]}::{match[2]}::SOCKET"
    return address if "::" in address else f"ASRL{address.removeprefix('COM')}::INSTR"


class ClientLink(Link):
    """`connect` makes the object, and returns it with its resource and with what closes it."""

    client: Any = None

    def __init__(
        self,
        address: str,
        framing: Framing,
        timeout: float,
        connect: Callable[[], tuple[Any, Any, Callable[[], None]]],
    ) -> None:
        super().__init__(address, framing, timeout)
        self._connect = connect

    def call(self, action: Callable[[], T]) -> T:
        """Use the client. Whatever it raises counts as a lost reply."""
        with self._translated("its class failed"):
            return action()

    def write(self, command: str) -> None:
        self.call(lambda: self._resource.write(command))

    def read(self, *, end: bytes | None = None, timeout: float | None = None) -> str:
        return str(self.call(self._resource.read)).strip()

    def _open(self) -> None:
        self.client, self._resource, self._disconnect = self._connect()
        self._resource.timeout = max(1, round(self.timeout * 1000))
        write_raw, read = self._resource.write_raw, self._resource.read

        def logged_write(data: bytes) -> Any:
            self._log(">", data)
            self.bytes_sent += len(data)
            return write_raw(data)

        def logged_read(*arguments: Any, **named: Any) -> str:
            text: str = read(*arguments, **named)
            self._log("<", text.encode())
            self.bytes_received += len(text)
            return text

        self._resource.write_raw, self._resource.read = logged_write, logged_read

    def _close(self) -> None:
        self._disconnect()

    def _send(self, data: bytes) -> None:
        self._resource.write_raw(data)

    def _receive(self, most: int, stop: bytes | None, timeout: float) -> bytes:
        raise LinkError("this link reads whole lines only")

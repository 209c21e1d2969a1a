"""The framing of Thorlabs' binary APT protocol: a header of six bytes, which may announce a payload."""

import contextlib
import struct
from typing import NamedTuple

from labctl.devices.wire.link import Link, LinkError

HOST, UNIT = 0x01, 0x50
HAS_PAYLOAD = 0x80  # in the destination
SENDERS = (0x00, 0x11, 0x21, UNIT)  # some controllers answer as a rack or as its first bay
LONGEST_PAYLOAD = 255
QUIET_SECONDS = 0.05
MOST_STALE_BYTES = 8192
_HEADER = struct.Struct("<HHBB")


class Message(NamedTuple):
    id: int
    payload: bytes


def send_short(link: Link, message_id: int, first: int = 0, second: int = 0) -> None:
    link.write_bytes(_HEADER.pack(message_id, first | second << 8, UNIT, HOST))


def send_long(link: Link, message_id: int, payload: bytes) -> None:
    link.write_bytes(_HEADER.pack(message_id, len(payload), UNIT | HAS_PAYLOAD, HOST) + payload)


def receive(link: Link) -> Message:
    """There is no checksum and no frame mark, so only the addresses show a stream that is out of step."""
    header = link.read_bytes(_HEADER.size)
    message_id, length, destination, source = _HEADER.unpack(header)
    length *= bool(destination & HAS_PAYLOAD)
    if destination & ~HAS_PAYLOAD > HOST or source not in SENDERS or length > LONGEST_PAYLOAD:
        raise LinkError(f"garbled reply {header.hex(' ')}, where an APT header belongs")
    return Message(message_id, link.read_bytes(length) if length else b"")


def discard_input(link: Link) -> None:
    """Read until the line is quiet, so that the next byte begins a message."""
    with contextlib.suppress(LinkError):
        for _ in range(MOST_STALE_BYTES):
            link.read_bytes(1, timeout=QUIET_SECONDS)


def text(field: bytes) -> str:
    """A field of fixed width. Anything may follow its first NUL."""
    characters = field.partition(b"\0")[0].decode("ascii", "ignore")
    return "".join(filter(str.isprintable, characters)).strip()

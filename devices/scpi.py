"""What SCPI instruments share: identity, the error queue and binary blocks."""

from labctl.analysis.errors import InstrumentError
from labctl.devices import replies
from labctl.devices.wire.link import Link

_LONGEST_QUEUE = 64
_LARGEST_BLOCK = 64_000_000
_SLOWEST_TRANSFER = 100e3  # bytes a second


def identify(link: Link) -> str:
    return ",".join(replies.fields(link.query("*IDN?"), 4))


def drain_errors(link: Link) -> list[str]:
    """Empty the error queue, and return its entries."""
    entries = []
    for _ in range(_LONGEST_QUEUE):
        entry = link.query(":SYST:ERR?")
        code, comma, _text = entry.partition(",")
        if not comma:
            raise replies.garbled(entry, "an entry of the error queue")
        if replies.integer(code) == 0:
            break
        entries.append(entry)
    return entries


def command(link: Link, text: str) -> None:
    """Send a command, wait until it is done, and raise if the instrument objects."""
    replies.boolean(link.query(f"*CLS;{text};*OPC?"))
    if errors := drain_errors(link):
        raise InstrumentError(f"refused {text}: {'; '.join(errors)}. Check the model and its options.")


def query_block(link: Link, query: str) -> bytes:
    """An IEEE 488.2 block, read by count because its bytes may hold line feeds."""
    link.write(query)
    head = link.read_bytes(2)
    if head[:1] != b"#" or head[1:] not in b"123456789":
        raise replies.garbled(head, "a block of data")
    digits = link.read_bytes(int(head[1:]))
    if not digits.isdigit() or int(digits) > _LARGEST_BLOCK:
        raise replies.garbled(digits, "the length of a block")
    count = int(digits)
    data = link.read_bytes(count + 1, timeout=link.timeout + count / _SLOWEST_TRANSFER)
    if data[-1:] != b"\n":
        raise replies.garbled(data[-1:], "a line feed after the block")
    return data[:-1]

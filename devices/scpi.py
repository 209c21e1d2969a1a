"""SCPI exchanges for drivers: identity, checked commands, the error queue and binary blocks."""

from labctl.analysis.errors import InstrumentError
from labctl.devices import replies
from labctl.devices.wire.link import Link

_LONGEST_QUEUE = 64
_LARGEST_BLOCK = 64_000_000
_SLOWEST_TRANSFER = 100e3  # bytes a second


def identify(link: Link) -> str:
    """Ask the instrument for its identity with `*IDN?`.

    Parameters
    ----------
    link : Link
        The instrument's open connection: `self.link` in a driver.

    Returns
    -------
    str
        Maker, model, serial number and firmware, joined by commas.

    Raises
    ------
    LinkError
        If the reply does not have four fields.

    Examples
    --------
    >>> from labctl.devices import scpi
    >>> with labctl.open_bench("paper", sim=True) as bench:
    ...     bench.lo.connect()
    ...     scpi.identify(bench.lo.link).split(",")[1:3]
    ['N5183B', 'SIMULATED']
    """
    return ",".join(replies.fields(link.query("*IDN?"), 4))


def drain_errors(link: Link) -> list[str]:
    """Read the instrument's error queue until it is empty, up to 64 entries.

    Parameters
    ----------
    link : Link
        The instrument's open connection: `self.link` in a driver.

    Returns
    -------
    list of str
        The entries, oldest first. Empty if there was no error.

    Examples
    --------
    >>> from labctl.devices import scpi
    >>> with labctl.open_bench("paper", sim=True) as bench:
    ...     bench.lo.connect()
    ...     bench.lo.link.write(":NO:SUCH:COMMand")
    ...     scpi.drain_errors(bench.lo.link)
    ['-113,"Undefined header..."']
    """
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
    """Send a command, wait until it is complete, and check the error queue.

    Parameters
    ----------
    link : Link
        The instrument's open connection: `self.link` in a driver.
    text : str
        The command, without a terminator.

    Raises
    ------
    InstrumentError
        If the instrument refuses the command.

    Examples
    --------
    >>> from labctl.devices import scpi
    >>> with labctl.open_bench("paper", sim=True) as bench:
    ...     bench.lo.connect()
    ...     scpi.command(bench.lo.link, ":FREQ 7e9")
    ...     float(bench.lo.link.query(":FREQ?"))
    7000000000.0
    """
    replies.boolean(link.query(f"*CLS;{text};*OPC?"))
    if errors := drain_errors(link):
        raise InstrumentError(f"refused {text}: {'; '.join(errors)}. Check the model and its options.")


def query_block(link: Link, query: str) -> bytes:
    """Send a query and read its reply as an IEEE 488.2 definite-length block.

    Parameters
    ----------
    link : Link
        The instrument's open connection: `self.link` in a driver.
    query : str
        The query, without a terminator.

    Returns
    -------
    bytes
        The data, without the header and the final line feed.

    Raises
    ------
    LinkError
        If the block is malformed, incomplete or larger than 64 MB.

    Examples
    --------
    >>> from labctl.devices import scpi
    >>> with labctl.open_bench("paper", sim=True) as bench:
    ...     bench.digitizer.trigger().wait()
    ...     samples = scpi.query_block(bench.digitizer.link, ":WAV:DATA?")
    >>> len(samples) >= 1000
    True
    """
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

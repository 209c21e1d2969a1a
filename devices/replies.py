"""Parse instrument replies. A reply that does not parse raises `LinkError`, so that the query is retried."""

import math
import re

from labctl.devices.wire.link import LinkError

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SCPI_INFINITY = 9e37


def garbled(reply: str | bytes, wanted: str) -> LinkError:
    """Make the error for a reply that cannot be parsed.

    Parameters
    ----------
    reply : str or bytes
        What the instrument sent. The message quotes its first 40 characters.
    wanted : str
        What was expected, such as "a number".

    Returns
    -------
    LinkError
        For the caller to raise.

    Examples
    --------
    >>> from labctl.devices import replies
    >>> print(replies.garbled("BUSY", "ON or OFF"))
    expected ON or OFF, got 'BUSY'
    """
    return LinkError(f"expected {wanted}, got {reply[:40]!a}")


def number(reply: str) -> float:
    """Parse a reply as a finite number.

    Parameters
    ----------
    reply : str
        A decimal number, with or without an exponent, and without a unit.

    Returns
    -------
    float
        The value, in the instrument's unit.

    Raises
    ------
    LinkError
        If the reply is anything else, or is SCPI's code for infinity or NaN (9.9e37, 9.91e37).

    Examples
    --------
    >>> from labctl.devices import replies
    >>> replies.number("+6.9458E+09")
    6945800000.0
    """
    value = float(reply) if _NUMBER.fullmatch(reply.strip()) else math.inf
    if abs(value) >= _SCPI_INFINITY:
        raise garbled(reply, "a number")
    return value


def integer(reply: str) -> int:
    """Parse a reply as a whole number.

    Parameters
    ----------
    reply : str
        A number in any form that `number` accepts.

    Returns
    -------
    int
        The value.

    Raises
    ------
    LinkError
        If the reply is not a number, or has a fractional part.

    Examples
    --------
    >>> from labctl.devices import replies
    >>> replies.integer("+1.2E+03")
    1200
    """
    value = number(reply)
    if not value.is_integer():
        raise garbled(reply, "a whole number")
    return int(value)


def boolean(reply: str) -> bool:
    """Parse a reply of 0 or 1.

    Parameters
    ----------
    reply : str
        A number in any form that `number` accepts.

    Returns
    -------
    bool
        True for 1.

    Raises
    ------
    LinkError
        If the reply is anything else, including ON and OFF.

    Examples
    --------
    >>> from labctl.devices import replies
    >>> replies.boolean("+1")
    True
    """
    value = integer(reply)
    if value not in (0, 1):
        raise garbled(reply, "0 or 1")
    return bool(value)


def fields(reply: str, count: int, separator: str = ",") -> list[str]:
    """Split a reply into a known number of fields.

    Parameters
    ----------
    reply : str
        The whole reply.
    count : int
        How many fields it must have.
    separator : str, default ","
        The text between two fields.

    Returns
    -------
    list of str
        The fields, without surrounding white space.

    Raises
    ------
    LinkError
        If the number of fields is not `count`.

    Examples
    --------
    >>> from labctl.devices import replies
    >>> replies.fields("1.5, -20, ON", 3)
    ['1.5', '-20', 'ON']
    """
    parts = [part.strip() for part in reply.split(separator)]
    if len(parts) != count:
        raise garbled(reply, f"{count} fields")
    return parts

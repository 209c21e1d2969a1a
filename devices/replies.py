"""Parsers for replies. Whatever does not parse is a `LinkError`, so that it is asked for again."""

import math
import re

from labctl.devices.wire.link import LinkError

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SCPI_INFINITY = 9e37


def garbled(reply: str | bytes, wanted: str) -> LinkError:
    return LinkError(f"expected {wanted}, got {reply[:40]!a}")


def number(reply: str) -> float:
    value = float(reply) if _NUMBER.fullmatch(reply.strip()) else math.inf
    if abs(value) >= _SCPI_INFINITY:
        raise garbled(reply, "a number")
    return value


def integer(reply: str) -> int:
    value = number(reply)
    if not value.is_integer():
        raise garbled(reply, "a whole number")
    return int(value)


def boolean(reply: str) -> bool:
    value = integer(reply)
    if value not in (0, 1):
        raise garbled(reply, "0 or 1")
    return bool(value)


def fields(reply: str, count: int, separator: str = ",") -> list[str]:
    parts = [part.strip() for part in reply.split(separator)]
    if len(parts) != count:
        raise garbled(reply, f"{count} fields")
    return parts

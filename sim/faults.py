"""Parses the faults to inject, written ROLE:KIND@SECONDS with the time on the bench's clock."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from labctl.analysis.errors import InputError, suggest

# Each of these spoils the next reply, except "dead", which is for good.
WIRE_FAULTS = ("timeout", "late", "garbage", "drop", "dead")
_SPEC = re.compile(r"(\w+):(\w+)(?:@(\d+\.?\d*)s?)?")


@dataclass(frozen=True)
class Fault:
    role: str
    kind: str
    time: float


def parse_fault(spec: str, kinds: dict[str, Iterable[str]]) -> Fault:
    """`kinds` gives the faults that each role can have."""
    match = _SPEC.fullmatch(spec.strip())
    if not match:
        raise InputError(f"Fault {spec!r}: write ROLE:KIND@SECONDS, as in rail:stall@20s.")
    role, kind = match[1], match[2]
    if role not in kinds:
        raise InputError(f"Fault {spec!r}: there is no {role}. {suggest(role, kinds)}")
    if kind not in kinds[role]:
        raise InputError(f"Fault {spec!r}: {role} has no fault {kind}. {suggest(kind, kinds[role])}")
    return Fault(role, kind, float(match[3] or 0))

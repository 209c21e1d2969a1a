"""Reads how to reach the instruments from a bench file that is otherwise broken, for `labctl off`."""

import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from labctl.benchfile.config import merge
from labctl.benchfile.instruments import Instruments, InstrumentTable, RailTable
from labctl.benchfile.load import decode, read_bytes

_UNREADABLE = "?"  # the key under which a table keeps its lines that make no sense
SECOND_ADDRESS = "a second address"  # as after a lost header, so that either may be another instrument's


@dataclass(frozen=True)
class Connection:
    table: InstrumentTable
    doubts: list[str]  # keys that could not be read, and may name another channel or axis


def connections(path: Path | None, overrides: Mapping[str, Any]) -> dict[str, Connection]:
    """By role. The six usual roles are always there, with no address if none could be read."""
    tables = merge(_tables(decode(read_bytes(path), errors="replace")) if path else {}, overrides)
    given = tables.get("instruments")
    given = given if isinstance(given, dict) else {}
    usual = Instruments(signal_rail=RailTable(), shutter=InstrumentTable(driver="thorlabs-sc10")).by_role()
    roles = [role for role in usual if role in given or role in Instruments().by_role()]
    return {role: _connection(usual[role], given.get(role)) for role in roles}


def _connection(usual: InstrumentTable, given: object) -> Connection:
    keys: dict[str, Any] = {"driver": usual.driver}
    doubts = []
    for key, value in given.items() if isinstance(given, dict) else ():
        if key in InstrumentTable.model_fields:
            try:
                InstrumentTable.model_validate({**keys, key: value})
                keys[key] = value
            except ValidationError:
                doubts += [key] * (key != "timeout")
        elif key not in type(usual).model_fields:
            doubts.append(str(value) if key == _UNREADABLE else key)
    return Connection(InstrumentTable.model_validate(keys), doubts)


def _tables(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError):
        pass
    tables: dict[str, Any] = {}
    header: str | None = ""
    text = re.sub("[\u201c\u201d]", '"', text)
    addresses: dict[str, Any] = {}  # by header
    for line in map(str.strip, text.splitlines()):
        if re.match(r"\[+\s*[A-Za-z]|instruments\.\w+\]", line):
            name = re.match(r"\[*\s*([\w.-]+)", line)
            header = f"[{name[1]}]" if name and _parsed(f"[{name[1]}]") else None
        elif header is not None:
            # A quote that is missing is the commonest slip.
            key, _, value = line.partition("=")
            bare = value.partition("#")[0].strip(" \"'")
            found = _parsed(f"{header}\n{line}") or _parsed(f"{header}\n{key} = '{bare}'")
            lost = (
                {} if line.startswith(("[", "]")) else _parsed(f"{header}\n'{_UNREADABLE}' = {line[:20]!a}")
            )
            if key.strip() == "address" and addresses.setdefault(header, found) != found:
                found, header = _parsed(f"{header}\n'{SECOND_ADDRESS}' = true"), None
            tables = merge(tables, found or lost)
    return tables


def _parsed(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError):
        return {}

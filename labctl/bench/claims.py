"""Keeps a second process on this computer away from instruments that are in use."""

import contextlib
import hashlib
import re
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import filelock

from labctl.analysis.errors import InstrumentError

_NETWORK = re.compile(r"(?:tcpip\d*::|\w+://)([^:]+)(?:::?(\d+))?")


@contextlib.contextmanager
def claimed(addresses: Mapping[str, str]) -> Iterator[None]:
    """Hold each role's address. The system lets go of a lock when its process dies."""
    roles = {_canonical(address): role for role, address in addresses.items() if address}
    with contextlib.ExitStack() as stack:
        for address, role in roles.items():
            name = f"labctl-{hashlib.sha256(address.encode()).hexdigest()[:16]}.lock"
            lock = filelock.FileLock(
                Path(tempfile.gettempdir()) / name, timeout=0, mode=0o666, thread_local=False
            )
            try:
                stack.enter_context(lock)
            except (filelock.Timeout, PermissionError) as error:
                raise InstrumentError(
                    f"{role}: {addresses[role]} is in use by another labctl. Wait for it, or close it."
                ) from error
        yield


def _canonical(address: str) -> str:
    """One spelling for each instrument, as far as that can be told without the network."""
    if address.startswith("/"):
        return str(Path(address).resolve())
    address = address.lower()
    if match := _NETWORK.match(address):
        return f"{'127.0.0.1' if match[1] == 'localhost' else match[1]}:{match[2]}"
    return address

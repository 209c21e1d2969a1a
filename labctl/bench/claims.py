"""Keeps a second process away from instruments that are in use, but lets it ask their user to stop.

Each address has a lock file, and a mailbox beside it. A request is a line in the mailbox, which the
owner answers twice: when it has read it, and when its bench is safe.
"""

import contextlib
import hashlib
import json
import os
import re
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import filelock

from labctl.analysis.errors import InstrumentError
from labctl.devices.wire.transports import one_spelling

POLL_SECONDS = 0.1
HEARING_SECONDS = 1.5  # an owner that takes longer is frozen, or a release that has no mailbox
ANSWER_SECONDS = 60.0
_STOP, _HEARD = b"stop\n", b"heard\n"
_NETWORK = re.compile(r"(?:tcpip\d*::|\w+://)([^:]+)(?:::?(\d+))?")
Failures = dict[str, str]  # by role


@contextlib.contextmanager
def claimed(addresses: Mapping[str, str], stop: Callable[[], Failures]) -> Iterator[None]:
    """Hold each role's address, and call `stop` on request. The system frees a lock when its process dies."""
    roles = {_stem(address): role for role, address in addresses.items() if address}
    with contextlib.ExitStack() as stack:
        for stem, role in roles.items():
            try:
                stack.enter_context(_lock(stem))
            except (filelock.Timeout, PermissionError) as error:
                raise InstrumentError(
                    f"{role}: {addresses[role]} is in use by another labctl. Wait for it, or close it."
                ) from error
        mailboxes = [mailbox for stem in roles if (mailbox := _empty_mailbox(stem))]
        for mailbox in mailboxes:
            stack.callback(_remove, mailbox)
        done = threading.Event()
        thread = threading.Thread(target=_serve, args=(mailboxes, stop, done), name="labctl-off", daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            if thread is not threading.current_thread():  # where a dropped bench may be collected
                thread.join()


def ask_owner_to_stop(address: str) -> Failures | None:
    """What the process that holds `address` could not make safe. None if there is none, or it is deaf."""
    stem = _stem(address)
    with contextlib.suppress(filelock.Timeout, PermissionError), _lock(stem):
        return None
    try:
        with stem.with_suffix(".mail").open("r+b", buffering=0) as mailbox:
            before = mailbox.seek(0, os.SEEK_END)
            mailbox.write(_STOP)
            asked = time.monotonic()
            while True:
                mailbox.seek(before)
                _, heard, rest = mailbox.read().partition(_HEARD)
                if answer := re.search(rb"^\{.*\}$", rest, re.MULTILINE):
                    return dict(json.loads(answer[0]))
                if time.monotonic() - asked > (ANSWER_SECONDS if heard else HEARING_SECONDS):
                    return None
                time.sleep(POLL_SECONDS / 5)
    except (OSError, ValueError):
        return None


def _serve(mailboxes: list[Path], stop: Callable[[], Failures], done: threading.Event) -> None:
    answered = dict.fromkeys(mailboxes, 0)  # bytes
    while not done.wait(POLL_SECONDS):
        asking = []
        for mailbox in mailboxes:
            with contextlib.suppress(OSError):
                if (size := mailbox.stat().st_size) > answered[mailbox]:
                    asking += [mailbox] * (_STOP in mailbox.read_bytes()[answered[mailbox] : size])
                    answered[mailbox] = size
        if asking:
            _append(asking, _HEARD)
            _append(asking, json.dumps(stop()).encode() + b"\n")


def _append(mailboxes: list[Path], line: bytes) -> None:
    for mailbox in mailboxes:
        with contextlib.suppress(OSError), mailbox.open("r+b") as file:
            file.seek(0, os.SEEK_END)
            file.write(line)


def _empty_mailbox(stem: Path) -> Path | None:
    """Any user may write to it. One that another user's crash has left is emptied in place."""
    mailbox = stem.with_suffix(".mail")
    _remove(mailbox)
    try:
        mailbox.touch(exist_ok=False)
        mailbox.chmod(0o666)
    except OSError:
        try:
            if mailbox.is_symlink():
                return None
            os.truncate(mailbox, 0)
        except OSError:
            return None
    return mailbox


def _remove(mailbox: Path) -> None:
    with contextlib.suppress(OSError):
        mailbox.unlink()


def _lock(stem: Path) -> filelock.BaseFileLock:
    return filelock.FileLock(stem.with_suffix(".lock"), timeout=0, mode=0o666, thread_local=False)


def _stem(address: str) -> Path:
    digest = hashlib.sha256(_canonical(address).encode()).hexdigest()[:16]
    return Path(tempfile.gettempdir()) / f"labctl-{digest}"


def _canonical(address: str) -> str:
    """One spelling for each instrument, as far as that can be told without the network."""
    if address.startswith("/"):
        return str(Path(address).resolve())
    address = one_spelling(address).lower()
    if match := _NETWORK.match(address):
        return f"{'127.0.0.1' if match[1] == 'localhost' else match[1]}:{match[2]}"
    return address

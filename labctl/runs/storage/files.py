"""File-system helpers for run folders: atomic replacement, the writer's lock, and errors."""

import contextlib
import errno
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path

from labctl.analysis.errors import InputError, StorageError
from labctl.analysis.file_names import check_file_name
from labctl.runs.storage import layout

_DISK_FAULTS = {getattr(errno, name, None) for name in ("ENOSPC", "EDQUOT", "EFBIG", "EIO")} - {None}
# On Windows a virus scanner may hold a new file for a moment.
_PAUSES = (0.02, 0.05, 0.1, 0.3, 0.5) if sys.platform == "win32" else ()


def storage_error(where: Path, error: OSError) -> StorageError:
    return StorageError(
        f"Cannot write to {where}: {error.strerror or error}. Free some space, or check the permissions."
    )


def write_whole(out: Path, write: Callable[[Path], object]) -> Path:
    """Replace `out` by the file that `write(path)` makes. If that fails, `out` stays as it was.

    A full or failing disk is a StorageError, and a place that cannot be written is an InputError.
    """
    check_file_name(out)
    if out.name.lower() in (layout.JOURNAL, layout.NOTES) and out.exists():
        raise InputError(f"{out} is the record of a run, and is never replaced. Choose another name.")
    try:
        replace_file(out, write)
    except OSError as error:
        if error.errno in _DISK_FAULTS:
            raise storage_error(out, error) from error
        fix = "Close it" if out.parent.is_dir() else "Make its folder"
        raise InputError(
            f"Cannot write {out}: {error.strerror or error}. {fix}, or choose another place."
        ) from error
    return out


def replace_file(out: Path, write: Callable[[Path], object]) -> None:
    partial = out.with_name(f".{out.name}.{os.getpid()}.partial")
    try:
        write(partial)
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        _rename(partial, out)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _rename(partial: Path, out: Path) -> None:
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            partial.replace(out)
            return
        time.sleep(pause)
    partial.replace(out)


def shortest_name(given: str | Path, absolute: str | Path) -> Path:
    """The path as it was given, unless a change of directory has made that another place."""
    with contextlib.suppress(OSError):
        if Path(given).absolute() == Path(absolute):
            return Path(given)
    return Path(absolute)


def is_being_written(folder: str) -> bool:
    """Whether a writer holds the folder's lock. Taking it with filelock would create or touch the file."""
    try:
        lock = os.open(Path(folder, layout.LOCK), os.O_RDONLY)
    except OSError:
        return False
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(lock, msvcrt.LK_NBLCK, 1)
            msvcrt.locking(lock, msvcrt.LK_UNLCK, 1)
        else:
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError | PermissionError)
    finally:
        os.close(lock)
    return False

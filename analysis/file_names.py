"""Refuses file names that Windows would take for a device or a hidden stream."""

import re
import sys
from pathlib import Path

from labctl.analysis.errors import InputError

_DEVICE = re.compile(r"(CON|PRN|AUX|NUL|COM[1-9]|LPT[1-9]) *(\..*)?", re.IGNORECASE)
_FORBIDDEN = re.compile(r'[<>:"|?*\x00-\x1f]')


def check_file_name(path: Path) -> None:
    if sys.platform != "win32":
        return
    if device := _DEVICE.fullmatch(path.name):
        reason = f"{device[1].upper()} is the name of a device"
    elif character := _FORBIDDEN.search(path.name):
        reason = f"it holds {character[0]!r}"
    elif path.drive and not path.root and not Path(path.drive).exists():
        reason = f"{path.drive} would be a drive"
    else:
        return
    raise InputError(f"Windows does not allow the file name {path}: {reason}. Choose another name.")

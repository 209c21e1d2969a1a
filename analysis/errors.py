"""The errors that labctl raises on purpose. Each message names the cause and the fix."""

import difflib
from collections.abc import Iterable


class LabctlError(Exception):
    """Base of every error that labctl raises on purpose."""


class InputError(LabctlError, ValueError):
    """A file, option or argument is wrong. The command line exits with 2."""


class InstrumentError(LabctlError):
    """An instrument failed or is not ready. The command line exits with 3."""


class StorageError(LabctlError):
    """A run could not be written, as on a full disk. The command line exits with 3."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """The sentence that follows an unknown name: the nearest choice, or else all of them."""
    choices = sorted(choices)
    nearest = difflib.get_close_matches(word, choices, n=1)
    return f"Did you mean {nearest[0]}?" if nearest else f"Choose from: {', '.join(choices)}."

"""labctl's exceptions. Each message names the cause and the fix."""

import difflib
from collections.abc import Iterable


class LabctlError(Exception):
    """The base class of `InputError`, `InstrumentError` and `StorageError`.

    The message names the cause and the fix.

    Examples
    --------
    >>> try:
    ...     labctl.beat("missing.csv")
    ... except labctl.LabctlError as error:
    ...     print(error)
    missing.csv: ...
    """


class InputError(LabctlError, ValueError):
    """A file, option or argument is wrong. The command line exits with 2.

    It is also a `ValueError`.

    Examples
    --------
    >>> try:
    ...     labctl.predict("paper", {"cell.lenght": "15 cm"})
    ... except labctl.InputError as error:
    ...     print(error)
    --set: cell.lenght: unknown key. Did you mean length?
    """


class InstrumentError(LabctlError):
    """An instrument failed or is not ready. The command line exits with 3.

    A driver raises it where repeating the command cannot help.

    Examples
    --------
    >>> with labctl.open_bench("paper", {"sim.faults": ["lo:unlevel"]}, sim=True) as bench:
    ...     try:
    ...         labctl.sweep(bench, -10, 10, 5)
    ...     except labctl.InstrumentError as error:
    ...         print("lo:" in str(error))
    True
    """


class Stopped(InstrumentError):
    """Something outside the plan stopped the bench, such as `labctl off`. The command line exits with 130."""


class StorageError(LabctlError):
    """A run could not be written, as on a full disk. The command line exits with 3.

    Examples
    --------
    >>> with labctl.open_bench("paper", {"sim.faults": ["disk:full"]}, sim=True) as bench:
    ...     try:
    ...         labctl.sweep(bench, -10, 10, 5)
    ...     except labctl.StorageError as error:
    ...         print("space" in str(error))
    True
    """


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that proposes the nearest choice for an unknown name, or lists all choices."""
    choices = sorted(choices)
    nearest = difflib.get_close_matches(word, choices, n=1)
    return f"Did you mean {nearest[0]}?" if nearest else f"Choose from: {', '.join(choices)}."

"""Expands `~`, `%NAME%` and wildcards in the arguments that name files, as no Windows shell does.

click would expand them in every argument, notes and tags too.
"""

import functools
import glob
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

_ALSO_FILES = {"bench", "run", "runs", "sources"}  # text that may be a path, a preset or a run's id


@functools.cache
def expanding_paths(command: click.Command) -> click.Command:
    for parameter in command.params:
        if isinstance(parameter.type, click.Path) or parameter.name in _ALSO_FILES:
            parameter.callback = functools.partial(_expand, then=parameter.callback)
    for inner in getattr(command, "commands", {}).values():
        expanding_paths(inner)
    return command


def _expand(
    context: click.Context, parameter: click.Parameter, given: Any, then: Callable[..., Any] | None
) -> Any:
    if isinstance(given, tuple):
        given = tuple(path for pattern in given for path in _matches(pattern))
    elif given is not None:
        first, *others = _matches(given)
        if others:
            raise click.BadParameter(f"{given} matches {1 + len(others)} files. Name one.")
        given = first
    return then(context, parameter, given) if then else given


def _matches(given: str | Path) -> list[str | Path]:
    """A file that is there under the name as typed comes first."""
    if os.path.lexists(given):
        return [given]
    # pathlib would respell what is no path, and takes no absolute pattern.
    text = os.fspath(given)
    is_home = text == "~" or text.startswith(("~/", "~\\"))  # "~5 dB.csv" is no user's folder
    pattern = os.path.expandvars(os.path.expanduser(text) if is_home else text)  # noqa: PTH111
    # Brackets are no wildcard on Windows: `--out a[1].csv` must not overwrite a1.csv.
    found = sorted(glob.glob(pattern.replace("[", "[[]"), recursive=True))  # noqa: PTH207
    return [type(given)(path) for path in found or [pattern]]

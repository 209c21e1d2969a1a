"""Results go to stdout; progress, warnings and errors to stderr."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import click


def print_json(result: Mapping[str, Any]) -> None:
    """One object on one line. What is not finite is unknown, so null."""
    click.echo(json.dumps(_plain(result), allow_nan=False))


def print_table(rows: Iterable[Sequence[str]]) -> None:
    """Left-aligned columns that are never cut, so that paths can be copied."""
    rows = list(rows)
    widths: dict[int, int] = {}
    for row in rows:
        for column, cell in enumerate(row[:-1]):
            widths[column] = max(widths.get(column, 0), len(cell))
    for row in rows:
        click.echo("  ".join(cell.ljust(widths.get(column, 0)) for column, cell in enumerate(row)).rstrip())


def warn(message: str) -> None:
    click.echo(f"Warning: {message}", err=True)


def complain(error: Exception) -> None:
    click.echo("\n".join([f"Error: {error}", *getattr(error, "__notes__", ())]), err=True)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

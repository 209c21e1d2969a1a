"""Prints the commands' results to stdout, and their warnings and errors to stderr."""

import contextlib
import json
import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import click

from labctl.analysis.strict_json import plain


def print_json(result: Mapping[str, Any]) -> None:
    """Print one JSON object on one line. NaN and infinity become null."""
    click.echo(json.dumps(plain(result), allow_nan=False))


def print_table(rows: Iterable[Sequence[str]]) -> None:
    """Left-aligned columns that are never cut, so that paths can be copied."""
    lines = [[_printable(cell) for cell in row] for row in rows]
    widths: dict[int, int] = {}
    for row in lines:
        for column, cell in enumerate(row[:-1]):
            widths[column] = max(widths.get(column, 0), len(cell))
    for row in lines:
        click.echo("  ".join(cell.ljust(widths.get(column, 0)) for column, cell in enumerate(row)).rstrip())


def _printable(text: str) -> str:
    """Escape control characters, so that a note or a file name cannot send terminal commands."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def warn(message: str) -> None:
    with contextlib.suppress(OSError):  # a closed pipe must not end a run
        click.echo(f"Warning: {message}", err=True)


def complain(error: Exception) -> None:
    click.echo("\n".join([f"Error: {error}", *getattr(error, "__notes__", ())]), err=True)


class WarningHandler(logging.Handler):
    """Prints logged warnings. Logged errors are also raised, so they are not printed here."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.WARNING:
            warn(record.getMessage())

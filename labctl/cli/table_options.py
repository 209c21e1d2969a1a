"""Command-line options for reading data files. Each goes to the reader as the keyword of that name."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from labctl.cli.options import FREQUENCY, Measure

Command = TypeVar("Command", bound=Callable[..., Any])


def _conditions(ctx: click.Context, param: click.Parameter, given: tuple[str, ...]) -> dict[str, str] | None:
    conditions: dict[str, str] = {}
    for condition in given:
        column, equals, value = (part.strip() for part in condition.partition("="))
        if not column or not equals:
            raise click.BadParameter(f"{condition!r} is not COLUMN=VALUE. Write it like cut=azimuth.")
        if conditions.setdefault(column, value) != value:
            raise click.BadParameter(f"no row can have two values in {column}. Give one.")
    return conditions or None


_FILE_OPTIONS = (
    click.option("--value-unit", metavar="UNIT", help="Unit of the readings, such as mV or dBm."),
    click.option(
        "--interval", type=Measure("s", bare=True), help="Time between a trace's samples, as in 10ns."
    ),
)
_DIALECT_OPTIONS = (
    click.option("--encoding", metavar="NAME", help="Text encoding, such as cp1251."),
    click.option(
        "--separator",
        type=click.Choice(["comma", "semicolon", "tab", "space", "bar"]),
        help="What stands between the columns.",
    ),
    click.option("--decimal", type=click.Choice(["point", "comma"]), help="The decimal mark."),
    click.option("--sheet", metavar="NAME", help="Sheet of a workbook: its name or number."),
)
_PATTERN_OPTIONS = (
    click.option("--angle-column", metavar="C", help="Column of angles: a name or a 1-based number."),
    click.option("--value-column", metavar="C", help="Column of readings, or the channel of traces."),
    click.option("--sigma-column", metavar="C|none", help="Column of the readings' standard errors."),
    click.option(
        "--quantity",
        type=click.Choice(["amplitude", "power", "db"], case_sensitive=False),
        help="What the readings are.",
    ),
    click.option(
        "--where", metavar="COLUMN=VALUE", multiple=True, callback=_conditions, help="Keep only these rows."
    ),
    click.option("--angle-unit", type=click.Choice(["deg", "rad"]), help="Unit of the angles."),
    click.option(
        "--angles", metavar="LIST|FILE", help="For a folder of traces: START:STOP:STEP, A,B,C or a table."
    ),
    click.option("--beat-frequency", type=FREQUENCY, help="For a folder of traces.  [default: found]"),
)


def dialect_options(command: Command) -> Command:
    """How a table is written."""
    for option in reversed(_DIALECT_OPTIONS):
        command = option(command)
    return command


def file_options(command: Command) -> Command:
    """The keywords that `beat` and `read_pattern` share."""
    command = dialect_options(command)
    for option in reversed(_FILE_OPTIONS):
        command = option(command)
    return command


def table_options(command: Command) -> Command:
    """Every keyword of `read_pattern`. One that is not given is None."""
    command = file_options(command)
    for option in reversed(_PATTERN_OPTIONS):
        command = option(command)
    return command

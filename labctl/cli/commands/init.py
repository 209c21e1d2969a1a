from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from labctl.analysis.errors import InputError, InstrumentError
from labctl.analysis.file_names import check_file_name
from labctl.cli import options
from labctl.cli.output import print_json, print_table

if TYPE_CHECKING:
    from labctl.bench.first_bench_file import Assignment


class AskingMany(click.Command):
    """`--ask` takes every word up to the next option, or to the name of a .toml file."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spelt_out: list[str] = []
        asking = False
        for word in args:
            if word.startswith("-") or word.lower().endswith(".toml"):
                asking = word.partition("=")[0] == "--ask"
            elif asking and spelt_out[-1] != "--ask":
                spelt_out.append("--ask")
            spelt_out.append(word)
        return super().parse_args(ctx, spelt_out)


@click.command("init", cls=AskingMany)
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path), default="bench.toml")
@click.option(
    "--ask",
    "addresses",
    metavar="ADDRESS...",
    multiple=True,
    help="Identify the instruments at these addresses, and fill them in. Give the LO before the signal "
    "generator, the LO's rail before the signal's, and the probe laser before the coupling laser.",
)
@options.wire_log_option
@options.json_option
def command(file: Path, addresses: tuple[str, ...], wire_log: Path | None, as_json: bool) -> None:
    """Write a bench file to fill in.

    With --ask, it sends queries to the addresses that you give, and to no others. Nothing is set or moved.

    \b
    Examples:
      labctl init
      labctl init --ask TCPIP::192.168.1.20::5025::SOCKET COM3
    """
    check_file_name(file)
    text = (resources.files("labctl.benchfile") / "template.toml").read_text("utf-8")
    exists = InputError(f"{file} exists, and was left as it is. Give another name.")
    if file.exists():
        raise exists
    result: dict[str, Any] = {"bench": str(file)}
    if addresses:
        from labctl.bench.first_bench_file import filled

        assignment = _ask(addresses, wire_log)
        text = filled(text, assignment)
        result |= _report(assignment, as_json)
    try:
        with file.open("x", encoding="utf-8") as out:
            out.write(text)
    except FileExistsError as error:
        raise exists from error
    except OSError as error:
        raise InputError(f"Cannot write {file}: {error.strerror}. Choose another place.") from error
    if as_json:
        print_json(result)
        return
    rest = "and the rail's limits" if addresses else "and addresses"
    click.echo(
        f"Wrote {file}. Fill in your cell, beams {rest}, then try `labctl sweep --sim` and `labctl check`."
    )


def _ask(addresses: tuple[str, ...], wire_log: Path | None) -> "Assignment":
    from labctl.bench.first_bench_file import assign
    from labctl.bench.first_contact import contact_all
    from labctl.cli.session import logging_wire

    with logging_wire(wire_log):
        contacts = contact_all(addresses)
    if not any(found.identity or found.driver for found in contacts):
        lines = [f"{found.address} {found.trouble}" for found in contacts]
        raise InstrumentError("\n".join([*lines, "Nothing has answered, so no file was written."]))
    return assign(contacts)


def _report(assignment: "Assignment", as_json: bool) -> dict[str, Any]:
    roles, left_out = assignment.roles, assignment.left_out
    if not as_json:
        print_table((role, found.driver, found.address, found.identity) for role, found in roles.items())
        print_table(
            [" ".join(filter(None, (found.address, found.identity and f"({found.identity})", found.trouble)))]
            for found in left_out
        )
        print_table([note] for note in assignment.notes)
    return {
        "instruments": {
            role: {"driver": found.driver, "address": found.address, "identity": found.identity}
            for role, found in roles.items()
        },
        "left_out": [
            {"address": found.address, "identity": found.identity, "reason": found.trouble}
            for found in left_out
        ],
        "notes": assignment.notes,
    }

"""The command line: finds the commands, and turns errors into messages and exit codes."""

import gc
import importlib
import io
import logging
import os
import pkgutil
import sys
from typing import Any

import click

from labctl.analysis.errors import InputError, LabctlError, Stopped
from labctl.cli import commands
from labctl.cli.output import WarningHandler, complain
from labctl.cli.windows_paths import expanding_paths

BAD_INPUT, INSTRUMENT_FAULT, INTERRUPTED = 2, 3, 130


class Commands(click.Group):
    """Loads a command's module only when it is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(module.name for module in pkgutil.iter_modules(commands.__path__))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = importlib.import_module(f"{commands.__name__}.{cmd_name}").command
        return expanding_paths(command) if sys.platform == "win32" else command

    def invoke(self, ctx: click.Context) -> Any:
        logging.getLogger("labctl").handlers = [WarningHandler()]
        try:
            return super().invoke(ctx)
        except Stopped as stop:
            click.echo("\n".join([str(stop), *getattr(stop, "__notes__", ())]), err=True)
            ctx.exit(INTERRUPTED)
        except LabctlError as error:
            complain(error)
            ctx.exit(BAD_INPUT if isinstance(error, InputError) else INSTRUMENT_FAULT)
        except KeyboardInterrupt as interrupt:
            click.echo("\n".join(["Interrupted.", *getattr(interrupt, "__notes__", ())]), err=True)
            ctx.exit(INTERRUPTED)


@click.group("labctl", cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="rydberg-labctl", prog_name="labctl")
def cli() -> None:
    """Measure atomic beamforming with a Rydberg receiver.

    \b
    Start with a dry run, which needs no hardware:
      labctl sweep --sim
    """


def main() -> None:
    # A console may lack characters of a user's file name or note. Windows gives pipes its old code page.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            piped = sys.platform == "win32" and not stream.isatty() and "PYTHONIOENCODING" not in os.environ
            stream.reconfigure(encoding="utf-8" if piped else None, errors="backslashreplace")
    # Imports make long-lived objects by the hundred thousand, and searching them for cycles takes a fifth
    # of a short command's time, at its exit too.
    gc.set_threshold(100_000)
    # No command uses EPICS, whose threads ophyd starts wherever pyepics is installed.
    os.environ.setdefault("OPHYD_CONTROL_LAYER", "dummy")
    try:
        cli(prog_name="labctl", windows_expand_args=False)
    finally:
        gc.freeze()

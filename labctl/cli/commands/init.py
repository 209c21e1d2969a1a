from importlib import resources
from pathlib import Path

import click

from labctl.analysis.errors import InputError
from labctl.analysis.file_names import check_file_name
from labctl.cli import options
from labctl.cli.output import print_json


@click.command("init")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path), default="bench.toml")
@options.json_option
def command(file: Path, as_json: bool) -> None:
    """Write a bench file to fill in.

    \b
    Example:
      labctl init
    """
    check_file_name(file)
    template = (resources.files("labctl.benchfile") / "template.toml").read_text("utf-8")
    try:
        with file.open("x", encoding="utf-8") as out:
            out.write(template)
    except FileExistsError as error:
        raise InputError(f"{file} exists, and was left as it is. Give another name.") from error
    except OSError as error:
        raise InputError(f"Cannot write {file}: {error.strerror}. Choose another place.") from error
    if as_json:
        print_json({"bench": str(file)})
        return
    click.echo(
        f"Wrote {file}. Fill in your cell, beams and addresses, "
        "then try `labctl sweep --sim` and `labctl check`."
    )

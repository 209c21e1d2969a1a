from dataclasses import asdict
from pathlib import Path

import click

from labctl.analysis.errors import InputError
from labctl.cli.options import json_option
from labctl.cli.output import print_json, print_table


@click.command()
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), required=True, help="Folder for the figures."
)
@click.option(
    "--format", "ending", type=click.Choice(["png", "pdf", "svg"]), default="png", show_default=True
)
@json_option
def command(out: Path, ending: str, as_json: bool) -> None:
    """Draw the paper's figures, and print its numbers beside ours.

    The paper is "A Theory of Atomic Beamforming" by Cui, Zeng and Huang (arXiv:2601.18426).

    \b
    Example:
      labctl paper --out figures --format pdf
    """
    from labctl.analysis.figures.canvas import save_figure
    from labctl.analysis.figures.paper_figures import FIGURES
    from labctl.analysis.theory.planning.paper_numbers import compare

    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {out}: {error.strerror}. Choose another --out.") from error
    paths = [out / f"{name}.{ending}" for name in FIGURES]
    for draw, path in zip(FIGURES.values(), paths, strict=True):
        save_figure(draw(), path)
    rows = compare()
    if as_json:
        print_json({"figures": [str(path) for path in paths], "numbers": [asdict(row) for row in rows]})
        return
    table = [(r.quantity, f"{r.printed:g}", f"{r.recomputed:.4g}", r.unit, r.atoms_model) for r in rows]
    print_table([("Quantity", "Printed", "Ours", "Unit", "Atom model"), *table])
    click.echo(f"\n{len(paths)} figures are in {out}")

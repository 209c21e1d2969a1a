"""Writes the HTML report."""

import base64
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import jinja2

from labctl.analysis.errors import InputError
from labctl.analysis.figures.canvas import as_png
from labctl.analysis.figures.comparison import draw_comparison
from labctl.results.report_section import describe
from labctl.runs import Run, load_run
from labctl.runs.storage.files import write_whole

RunName = Run | str | Path


def report(runs: RunName | Sequence[RunName], out: str | Path, *, data: str | Path = "runs") -> Path:
    """Write one self-contained HTML page with the figures, results, settings and faults of runs.

    Parameters
    ----------
    runs : Run, str, Path, or a sequence of them
        Each is a run, its folder, the start of its id, or "last". Several sweeps are compared at the top.
    out : str or Path
        The file, which must end in `.html`.
    data : str or Path
        The folder that holds the run folders.

    Returns
    -------
    Path
        The file that was written.

    Examples
    --------
    >>> import labctl
    >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
    ...     run = labctl.sweep(bench, -20, 20, 11)
    >>> labctl.report(run, "report.html").name
    'report.html'
    """
    out = Path(out)
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"Cannot write a report as {out.name}: end the name with .html.")
    opened = [load_run(run, data) for run in ([runs] if isinstance(runs, Run | str | Path) else runs)]
    if not opened:
        raise InputError("A report needs a run. Name one, such as `last`.")
    sections = [describe(run) for run in {run.folder.resolve(): run for run in opened}.values()]
    fits = [(section.run.id[:8], section.fit) for section in sections if section.fit]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda png: base64.b64encode(png).decode()
    page = environment.get_template("page.html").render(
        sections=sections,
        comparison=as_png(draw_comparison(fits)) if len(fits) > 1 else None,
        version=version("rydberg-labctl"),
    )
    return write_whole(out, lambda partial: partial.write_text(page, "utf-8", "backslashreplace"))

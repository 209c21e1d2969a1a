"""The end of a sweep: the fit, its figure, and the result as a table or JSON."""

from labctl.analysis.errors import InputError
from labctl.analysis.figures.canvas import save_figure
from labctl.analysis.figures.fit import draw_fit
from labctl.cli.output import print_json, print_table, warn
from labctl.fitting import fit
from labctl.runs.run import Run

FIGURE = "pattern.png"


def show_sweep(run: Run, *, as_json: bool) -> None:
    """The run is stored by now, so a fit or a figure that cannot be made is only a warning."""
    result = figure = None
    model = run.bench.atoms.model
    try:
        result = fit(run)
        save_figure(
            draw_fit(result, theory=run.theory(), theory_label=f"theory ({model} atoms)"), run.folder / FIGURE
        )
        figure = run.folder / FIGURE
    except InputError as error:
        warn(str(error))
    for warning in result.warnings if result else ():
        warn(warning)
    if as_json:
        print_json(
            {
                "run": str(run.folder),
                "id": run.id,
                "simulated": run.simulated,
                "atoms_model": model,
                "points": run.points,
                "bench_seconds": run.bench_seconds,
                "warnings": run.warnings,
                "figure": figure and str(figure),
                "fit": result and result.to_dict(),
            }
        )
        return
    kind = f"SIMULATED with {model} atoms" if run.simulated else "measured"
    rows = [("sweep", f"{run.points} points in {run.bench_seconds:.0f} s of bench time, {kind}")]
    rows += result.rows() if result else []
    print_table([*rows, ("run", str(run.folder)), ("figure", str(figure or "none"))])

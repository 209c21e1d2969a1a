"""Backlash, gain drift, fields and figures of a fitted sweep."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import FitResult
from labctl.runs import Run, sweep_data

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIELD_LABELS = {
    "lo_field_v_per_m": "Mean LO field",
    "signal_field_v_per_m": "Mean signal field",
    "received_field_v_per_m": "Field received",
}


def backlash(run: Run, result: FitResult) -> Estimate | None:
    """Of a two-way sweep, in degrees: how much lower the rail reads the beam on its way down."""
    directions = run.record.directions or []
    if len(set(directions)) < 2 or len(result.patterns) < 2:
        return None
    names = [_angle_name(0), _angle_name(1)]
    out, back = (result.parameters[name].value for name in names)
    if out is None or back is None:
        return Estimate(None)
    difference = np.array([(name == names[0]) - (name == names[1]) for name in result.free])
    return Estimate((out - back) * directions[0], math.sqrt(difference @ result.covariance @ difference))


def beam_directions(run: Run, result: FitResult) -> list[tuple[float, Estimate]]:
    """Of a map: each angle of the signal horn, with the LO angle that receives it best."""
    horn_angles = dict.fromkeys(run.record.signal_angles or ())
    return [
        (angle, result.parameters[_angle_name(row)])
        for row, angle in zip(range(len(result.patterns)), horn_angles, strict=False)
    ]


def drift(run: Run) -> float | None:
    """Where a reference angle was revisited: the largest change of the gain, as a fraction."""
    if len(run.events("reference")) < 2:
        return None
    gain = sweep_data.columns(run)["gain"]
    change = np.nan_to_num(gain / gain[0] - 1)
    return float(change[np.argmax(abs(change))])


def fields(run: Run, result: FitResult | None) -> dict[str, Estimate]:
    """Where the run cites a calibration: the peak fields, and the one that the beam's beat stands for."""
    found = {name: Estimate(**value) for name, value in (run.record.calibrated or {}).items()}
    found.pop("responsivity_v_per_v_per_m", None)
    responsivity = sweep_data.responsivity(run)
    beat = result.parameters.get("amplitude_v") if result else None
    if result and beat and beat.value and responsivity.value:
        angles = result.patterns[0].angle_deg
        field = (
            float(result.predict(np.linspace(angles.min(), angles.max(), 2001)).max()) / responsivity.value
        )
        error = math.hypot((beat.sigma or 0) / beat.value, (responsivity.sigma or 0) / responsivity.value)
        found["received_field_v_per_m"] = Estimate(field, field * error)
    return found


def rows(run: Run, result: FitResult) -> list[tuple[str, ...]]:
    """The result table of a sweep."""
    table = result.rows()
    if (play := backlash(run, result)) is not None:
        table.append(("Backlash", f"{play}{' deg' * (play.value is not None)}"))
    if (change := drift(run)) is not None:
        table.append(("Gain drift", f"{100 * change:+.1f} %", "taken out; the raw values are kept"))
    for name, field in fields(run, result).items():
        cited = f"calibration {(run.record.calibration or {}).get('id', '')[:8]}"
        table.append((FIELD_LABELS[name], f"{field.scaled(1e3)} mV/m", cited))
    return table


def figures(run: Run, result: FitResult) -> dict[str, "Figure"]:
    """By the name of their file."""
    from labctl.analysis.figures.angle_map import draw_map
    from labctl.analysis.figures.fitted_pattern import draw_fit

    if beams := beam_directions(run, result):
        return {"map.png": draw_map(result, beams), "pattern.png": draw_fit(result)}
    label = f"theory ({run.bench.atoms.model} atoms)"
    return {"pattern.png": draw_fit(result, theory=run.theory(), theory_label=label)}


def plot(source: "Run | FitResult | str | Path" = "last", *, data: str | Path = "runs") -> "Figure":
    """Draw a sweep with its fit.

    Parameters
    ----------
    source : Run, FitResult, str or Path
        The result of `fit`, or a sweep to fit first: a run, its folder, the start of its id, or "last".
    data : str or Path
        The folder that holds the run folders.

    Returns
    -------
    matplotlib.figure.Figure
        The beat against the LO's angle in degrees. For a map, the beat against both horns' angles.

    Examples
    --------
    >>> import labctl
    >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
    ...     run = labctl.sweep(bench, -20, 20, 11)
    >>> labctl.plot(run).savefig("pattern.png")
    """
    from labctl.analysis.figures.fitted_pattern import draw_fit
    from labctl.results.source_fit import fit
    from labctl.runs import load_run

    if isinstance(source, FitResult):
        return draw_fit(source)
    run = load_run(source, data).snapshot()
    return next(iter(figures(run, fit(run)).values()))


def _angle_name(pattern: int) -> str:
    return f"signal_angle_{pattern + 1}_deg" if pattern else "signal_angle_deg"

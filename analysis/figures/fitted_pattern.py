"""Plots a fit: readings, theory and fitted curve on dB and polar axes, with the residuals."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.projections.polar import PolarAxes

from labctl.analysis.figures.canvas import BLUE, GREEN, ORANGE, PURPLE, SKY, VERMILION, new_figure
from labctl.analysis.fitting import FitResult
from labctl.analysis.fitting.result import room_scatter
from labctl.analysis.theory.arrays import Floats

_SWEEP_COLOURS = (BLUE, GREEN, PURPLE, ORANGE, SKY)
_MOST_ERROR_BARS = 600  # more would hide the readings
_DEEPEST_DB, _SHALLOWEST_DB = -70, -10
_TITLE_LETTERS = 85
_MOST_ROWS = 8
_BAND_SIGMAS = 1.96


def draw_fit(
    result: FitResult, *, theory: tuple[Floats, Floats] | None = None, theory_label: str = "theory"
) -> Figure:
    """`theory` is angles in degrees and amplitudes in the readings' unit. 0 dB is the highest reading."""
    sweeps = [result.readings(number) for number in range(len(result.patterns))]
    kept = np.concatenate([sweep.amplitude[~sweep.outlier] for sweep in sweeps])
    peak = float(kept.max()) or 1.0
    lowest = 20 * np.log10(max(float(np.quantile(kept, 0.02)) / peak, 1e-9))
    bottom = float(np.clip(5 * np.floor(lowest / 5) - 5, _DEEPEST_DB, _SHALLOWEST_DB))

    def decibels(amplitude: Floats) -> Floats:
        return np.asarray(20 * np.log10(np.maximum(amplitude / peak, 10 ** ((bottom - 1) / 20))))

    figure, level, residuals, polar = _panels(result)
    top = 3.0

    def curve(angle_deg: Floats, amplitude: Floats, **style: Any) -> None:
        level.plot(angle_deg, decibels(amplitude), **style)
        polar.plot(np.radians(angle_deg), np.maximum(decibels(amplitude), bottom), **style)

    single = len(sweeps) == 1
    noise_known = (
        result.patterns[0].sigma is not None or result.verdict != "inconsistent"
    )  # else it is the misfit
    for number, sweep in enumerate(sweeps):
        colour, hidden = _SWEEP_COLOURS[number % len(_SWEEP_COLOURS)], "_" * bool(number)
        good, bad, dense = ~sweep.outlier, sweep.outlier, sweep.row.size * len(sweeps) > _MOST_ERROR_BARS
        dots: dict[str, Any] = {
            "marker": "o",
            "ls": "",
            "ms": 1 if dense else 2.8,
            "color": colour,
            "rasterized": dense,
        }
        angle, amplitude, sigma = sweep.angle_deg[good], sweep.amplitude[good], sweep.sigma[good]
        curve(angle, amplitude, label=hidden + "readings", **dots)
        residuals.plot(angle, sweep.residual[good], **dots)
        if not dense and noise_known:
            level.vlines(
                angle, decibels(amplitude - sigma), decibels(amplitude + sigma), color=colour, lw=0.7
            )
        if bad.any():
            shown = np.clip(decibels(sweep.amplitude[bad]), bottom + 0.5, top - 0.5)
            level.plot(sweep.angle_deg[bad], shown, "x", color="black", ms=5, label=hidden + "set aside")
        if result.model != "isotropic":
            fine = np.linspace(sweep.angle_deg[0], sweep.angle_deg[-1], 721 if single else 361)
            # Noise fills the nulls, so the curve to compare readings with includes it.
            floor, gain = (np.interp(fine, sweep.angle_deg, _steady(c)) for c in (sweep.floor, sweep.gain))
            expected = np.hypot(gain * result.predict(fine, number), floor)
            label = hidden + "fit, with noise floor"
            curve(fine, expected, color=VERMILION if single else colour, lw=1.2, label=label, zorder=3)
            scatter = room_scatter(result, number)
            room = _BAND_SIGMAS * np.interp(fine, sweep.angle_deg, scatter)
            band: dict[str, Any] = {
                "color": VERMILION if single else colour,
                "alpha": 0.2,
                "lw": 0,
                "zorder": 1,
            }
            if room.any():
                edges = decibels(expected - room), decibels(expected + room)
                level.fill_between(fine, *edges, label=hidden + "room (95 %)", **band)
                reach = _BAND_SIGMAS * np.hypot(1, scatter / sweep.sigma)
                band["alpha"] /= len(sweeps)  # these overlap
                residuals.fill_between(sweep.angle_deg, -reach, reach, **band)
    if theory is not None:
        angle, amplitude = (np.asarray(column, dtype=float) for column in theory)
        top = max(top, min(float(decibels(amplitude).max()) + 2, 40))
        curve(angle, amplitude, color="0.4", lw=0.9, ls="--", label="theory", zorder=1)

    swept = np.concatenate([sweep.angle_deg for sweep in sweeps])
    _scale(level, residuals, polar, (float(swept.min()), float(swept.max())), (bottom, top))
    level.set_ylabel(f"Level (dB re {peak:.3g} {result.unit})".replace(" )", ")"))
    handles, labels = level.get_legend_handles_labels()
    labels = [theory_label if label == "theory" else label for label in labels]
    legend = level.legend(
        handles,
        labels,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=5,
        frameon=False,
        fontsize=8,
        borderaxespad=0.1,
        columnspacing=1.2,
    )
    legend.set_in_layout(False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def _steady(floor: Floats) -> Floats:
    """A running mean: the scatter from reading to reading would make the curve ragged."""
    window = np.ones(min(9, floor.size))
    return np.asarray(np.convolve(floor, window, "same") / np.convolve(np.ones_like(floor), window, "same"))


def _panels(result: FitResult) -> tuple[Figure, Axes, Axes, PolarAxes]:
    figure = new_figure(9.6, 5.0, simulated=result.simulated)
    figure.set_layout_engine("none")  # fixed places: solving the layout would double the time to draw
    level = figure.add_axes((0.075, 0.33, 0.535, 0.55))
    residuals = figure.add_axes((0.075, 0.1, 0.535, 0.2), sharex=level)
    polar = figure.add_axes((0.66, 0.4, 0.3, 0.5), projection="polar")
    assert isinstance(polar, PolarAxes)
    several = len({pattern.source for pattern in result.patterns}) > 1
    title = (
        f"Joint fit: {result.patterns[0].source} and {len(result.patterns) - 1} more"
        if several
        else result.source
    )
    source = title if len(title) <= _TITLE_LETTERS else title[:20] + "..." + title[23 - _TITLE_LETTERS :]
    figure.text(0.075, 0.955, source, size=10, parse_math=False)
    rows = [
        row for row in result.rows() if row[0] not in ("Measured peak", "Error budget", "Largest term", "")
    ]
    rows = rows if len(rows) <= _MOST_ROWS else [*rows[: _MOST_ROWS - 3], *rows[-3:]]
    for column, left in enumerate((0.65, 0.78)):
        lines = [row[column] if len(row[column]) <= 34 else row[column][:31] + "..." for row in rows]
        text = "\n".join(lines).replace("+/-", "\N{PLUS-MINUS SIGN}")
        figure.text(left, 0.33, text, va="top", size=8.5, linespacing=1.4, parse_math=False)
    level.tick_params(labelbottom=False)
    residuals.set_xlabel(f"{'LO' if result.patterns[0].swept == 'lo' else 'Signal'} angle (deg)")
    residuals.set_ylabel("Residual (\N{GREEK SMALL LETTER SIGMA})")
    residuals.axhspan(-2, 2, color="0.92", lw=0)
    residuals.axhline(0, color="0.4", lw=0.7)
    level.grid(color="0.92")
    level.set_axisbelow(True)
    return figure, level, residuals, polar


def _scale(
    level: Axes, residuals: Axes, polar: PolarAxes, angles: tuple[float, float], decibels: tuple[float, float]
) -> None:
    first, last = angles
    margin = 0.02 * (last - first) or 1.0
    level.set(xlim=(first - margin, last + margin), ylim=decibels)
    reach = max(4.0, *map(abs, residuals.get_ylim()))
    residuals.set_ylim(-reach, reach)
    polar.set_theta_zero_location("N")
    polar.set_theta_direction(-1)
    if last - first <= 180:
        middle, half = 15 * round((first + last) / 30), 15 * np.ceil((last - first) / 30 - 1e-9)
        half = max(half + 15 * (first < middle - half or last > middle + half), 45)
        polar.set_thetalim(np.radians(middle - half), np.radians(middle + half))
        polar.set_xticks(np.radians(np.arange(30 * np.ceil((middle - half) / 30), middle + half + 1, 30)))
    elif first < 0:
        ticks = np.arange(0, 360, 45)
        polar.set_xticks(np.radians(ticks), [f"{180 - (180 - tick) % 360}\N{DEGREE SIGN}" for tick in ticks])
        polar.set_rlabel_position(170)
    polar.set_ylim(*decibels)
    polar.set_yticks(
        np.arange(0, decibels[0], -5 if decibels[0] >= -15 else -10 if decibels[0] >= -40 else -20)
    )
    polar.tick_params(labelsize=8)
    polar.grid(color="0.88")

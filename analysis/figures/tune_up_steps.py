"""Plots the result of each tune-up experiment."""

from collections.abc import Callable

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from labctl.analysis.figures.canvas import BLUE, GREEN, VERMILION, new_figure
from labctl.analysis.tuning.autler_townes import AutlerTownes
from labctl.analysis.tuning.beat_levels import amplitudes
from labctl.analysis.tuning.eit import EitSpectrum
from labctl.analysis.tuning.linearity import COMPRESSION_DB, Sensitivity
from labctl.analysis.tuning.lo_level import LoOptimum, snr_db
from labctl.analysis.tuning.substitution import SignalPath, ladder
from labctl.analysis.tuning.tune_readings import Readings, light, of_stage, root_milliwatts, scans

_DETECTOR = "Detector (V)"


def draw_eit(result: EitSpectrum, *, simulated: bool) -> Figure:
    figure, [axes] = _panels(result.rows()[:2], 1, simulated)
    line, peak = result.line, result.line.peak
    scale = 1e-6 * result.tuning.value if result.tuning.value else 1e3
    traced = scans(result.readings, "line")[-1]
    for rows, style, colour, label in (
        (of_stage(result.readings, "search"), ".", "0.6", "Search"),
        (traced, "o-", BLUE, "Line"),
    ):
        axes.plot(scale * rows["piezo_offset_v"], light(rows), style, color=colour, markersize=4, label=label)
    ends = scale * (peak.position + peak.width * np.array([-0.5, 0.5]))
    axes.plot(ends, np.full(2, line.baseline + peak.height / 2), "|-", color=GREEN, label="Width")
    axes.axvline(scale * peak.position, color=GREEN, linewidth=0.8)
    axes.axvline(0, color=VERMILION, linestyle="--", label="Lock point")
    reach = abs(scale) * (abs(peak.position) + 4 * peak.width)
    what = "light from the lock point (MHz)" if result.tuning.value else "piezo from its setting (mV)"
    axes.set(xlim=(-reach, reach), xlabel=f"{result.laser.capitalize()} {what}", ylabel=_DETECTOR)
    axes.legend()
    return figure


def draw_autler_townes(result: AutlerTownes, *, simulated: bool) -> Figure:
    figure, (spectra, fit) = _panels(result.rows(), 2, simulated)
    scale, line = result.hertz_per_volt / 1e6, result.line
    traces = [(scans(result.readings, "line")[-1], "RF off", "0.6")]
    shades = colormaps["viridis"](np.linspace(0, 0.85, len(result.doublets)))
    traces += [(d.rows, f"{d.level:g} dBm", shade) for d, shade in zip(result.doublets, shades, strict=True)]
    for rows, label, colour in traces:
        x, levels = scale * (rows["piezo_offset_v"] - line.peak.position), light(rows)
        gaps = np.flatnonzero(np.diff(x) > 1.5 * np.median(np.diff(x))) + 1  # between the peaks
        x, levels = np.insert(x, gaps, np.nan), np.insert(levels, gaps, np.nan)
        spectra.plot(x, levels, ".-", color=colour, label=label)
    spectra.margins(x=0.2)
    spectra.set(xlabel="From the line, as RF Rabi frequency (MHz)", ylabel=_DETECTOR)
    spectra.legend(fontsize=8, loc="upper right")

    assert result.field.value and result.field.sigma
    roots = root_milliwatts(np.array([doublet.level for doublet in result.doublets]))
    rabis, ends = scale * np.array([d.rabi(line) for d in result.doublets]), np.array([0, 1.05 * roots.max()])
    slope, sigma = (
        value * result.hertz_per_field / 1e6 for value in (result.field.value, result.field.sigma)
    )
    fit.fill_between(
        ends, (slope - sigma) * ends, (slope + sigma) * ends, color=GREEN, alpha=0.25, linewidth=0
    )
    fit.plot(ends, slope * ends, color=GREEN, linewidth=1, label="Calibration")
    errors = scale * np.array([doublet.sigma for doublet in result.doublets])
    fit.errorbar(roots, rabis, errors, fmt="o", color=BLUE, markersize=4, label="Resolved")
    if result.left_out:
        left_out = root_milliwatts(np.array(result.left_out))
        fit.plot(left_out, 0 * left_out, "x", color=VERMILION, clip_on=False, label="Unresolved, left out")
    fit.set(xlabel="Generator amplitude (\N{SQUARE ROOT}mW)", ylabel="RF Rabi frequency (MHz)", xlim=ends)
    fit.set_ylim(bottom=0)
    fit.legend()
    return figure


def draw_signal_path(result: SignalPath, *, simulated: bool) -> Figure:
    figure, [axes] = _panels(result.rows(), 1, simulated)
    gain = result.gain_db.value or 0.0
    levels, changes = ladder(result.readings, "lo")
    axes.plot(levels, 1e3 * changes, "o-", color=BLUE, markersize=4, linewidth=1, label="LO alone")
    levels, changes = ladder(result.readings, "signal")
    label = f"Signal alone, its level moved by {gain:+.2f} dB"
    axes.plot(levels + gain, 1e3 * changes, "s", color=VERMILION, fillstyle="none", label=label)
    matched = np.nanmean(of_stage(result.readings, "match")["signal_level_dbm"])
    axes.axvline(matched + gain, color=GREEN, linestyle="--", label="Matched here")
    axes.set(xlabel="LO level (dBm)", ylabel="Detector, less that with RF off (mV)")
    axes.legend()
    return figure


def draw_lo_level(result: LoOptimum, *, simulated: bool) -> Figure:
    figure, [axes] = _panels(result.rows()[:2], 1, simulated)
    rows = np.sort(scans(result.readings, "ladder")[-1], order="lo_level_dbm")
    axes.plot(
        rows["lo_level_dbm"], snr_db(rows, result.averages), "o-", color=BLUE, linewidth=1, label="Ladder"
    )
    for number, summit in enumerate(result.summits):
        levels, hidden = summit.rows["lo_level_dbm"], "_" * bool(number)
        axes.plot(levels, snr_db(summit.rows, result.averages), ".", color="0.5", label=f"{hidden}Repeats")
        fine = np.linspace(levels.min(), levels.max())
        axes.plot(fine, np.polyval(summit.parabola, fine), color=GREEN, linewidth=2, label=f"{hidden}Fit")
    axes.axvline(result.level.value or 0.0, color=VERMILION, linestyle="--", label="Recommended")
    modelled = [each.model_level for each in result.maxima if each.model_level is not None]
    for number, level in enumerate(modelled):
        axes.axvline(level, color="0.4", linestyle=":", label=f"{'_' * number}Maxima of the model's slope")
    axes.set(xlabel="LO level (dBm)", ylabel=f"SNR with the signal at {result.signal_level:g} dBm (dB)")
    axes.legend()
    return figure


def draw_sensitivity(result: Sensitivity, *, simulated: bool) -> Figure:
    figure, (beat, departure) = _panels([result.rows()[0], result.rows()[-1]], 2, simulated)
    rows, curve = np.sort(of_stage(result.readings, "ladder"), order="signal_level_dbm"), result.response
    per_root = 1e3 * (result.field.value or 0.0)
    roots = root_milliwatts(rows["signal_level_dbm"])
    beat.loglog(per_root * roots, (curve.slope.value or 0.0) * roots, color=GREEN, label="Straight line")
    heights = amplitudes(rows, result.averages)
    beat.plot(
        per_root * roots, np.where(heights > 0, heights, np.nan), "o", color=BLUE, markersize=4, label="Beat"
    )
    noise = np.sqrt(np.mean(of_stage(result.readings, "floor")["sigma"] ** 2) * result.averages)
    beat.axhline(noise, color=VERMILION, linestyle="--", label="SNR of 1 in one window")
    origin = "" if result.field.sigma else ", by the bench file"
    beat.set(xlabel=f"Signal field{origin} (mV/m)", ylabel="Beat amplitude (V)")
    beat.legend()
    departure.errorbar(curve.levels, curve.departures_db, curve.sigmas_db, fmt="o", color=BLUE, markersize=4)
    departure.axhspan(-COMPRESSION_DB, COMPRESSION_DB, color=GREEN, alpha=0.12, linewidth=0)
    if result.compression_level.value is not None:
        departure.axvline(result.compression_level.value, color=VERMILION, linestyle="--")
    departure.set(xlabel="Signal level (dBm)", ylabel="From the straight line (dB)")
    return figure


DRAW: dict[str, Callable[..., Figure]] = {
    "eit": draw_eit,
    "autler_townes": draw_autler_townes,
    "signal_path": draw_signal_path,
    "lo": draw_lo_level,
    "sensitivity": draw_sensitivity,
}
_ABSCISSAS = {
    "piezo_offset_v": "Piezo from its setting (V)",
    "lo_level_dbm": "LO level (dBm)",
    "signal_level_dbm": "Signal level (dBm)",
    "lo_angle": "LO angle (deg)",
}


def draw_readings(step: str, readings: Readings, *, simulated: bool) -> Figure | None:
    """What a step that gave no result has read, against whatever it varied; nothing if it varied nothing."""
    rows = readings[~readings["clipped"]]
    varied = [key for key in _ABSCISSAS if len(np.unique(rows[key][np.isfinite(rows[key])])) > 1][:2]
    if not varied:
        return None
    figure, panels = _panels([(step.replace("_", "-"), "no result")], len(varied), simulated)
    column, label = (
        ("amplitude", "Beat amplitude (V)") if step in ("lo", "sensitivity") else ("dc", _DETECTOR)
    )
    for axes, key in zip(panels, varied, strict=True):
        for stage in dict.fromkeys(rows["stage"][np.isfinite(rows[key])].tolist()):
            axes.plot(of_stage(rows, stage)[key], of_stage(rows, stage)[column], ".", label=stage)
        axes.set(xlabel=_ABSCISSAS[key], ylabel=label)
        axes.legend()
    return figure


def _panels(rows: list[tuple[str, str]], count: int, simulated: bool) -> tuple[Figure, list[Axes]]:
    figure = new_figure(4.5 + 3 * count, 4.8, simulated=simulated)
    title = "\n".join(f"{name}: {text}" for name, text in rows)
    figure.suptitle(title.replace("+/-", "\N{PLUS-MINUS SIGN}"), fontsize=10)
    panels = list(figure.subplots(1, count, squeeze=False)[0])
    for axes in panels:
        axes.grid(alpha=0.3)
    return figure, panels

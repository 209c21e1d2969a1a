"""Plots the predicted patterns, with the noise floor and the plane-wave pattern for comparison."""

import math
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from labctl.analysis.figures.canvas import BLUE, VERMILION, new_figure
from labctl.analysis.theory.arrays import Floats
from labctl.analysis.theory.planning.prediction import Prediction
from labctl.analysis.theory.receiver import Receiver
from labctl.analysis.theory.response.aperture import background, beat_amplitude, gain
from labctl.analysis.theory.response.sensitivity import decibels
from labctl.analysis.theory.wording import with_prefix

_FLOOR_DB = -50
_FINER = 3  # than the samples that found the lobes, so that the nulls are drawn deep
_NOISE_ANGLES = np.linspace(-90, 90, 61)


def draw_prediction(prediction: Prediction) -> Figure:
    """0 dB is this bench's peak in every curve, so that what the near field costs can be read off."""
    receiver, cell = prediction.receiver, prediction.receiver.cell
    plane = replace(receiver.idealised(), atoms=receiver.atoms)
    figure = new_figure(8, 6.5)
    layout = "one cell" if cell.segments == 1 else f"{cell.segments} segments"
    figure.suptitle(
        f"{100 * cell.length:g} cm of vapor in {layout}, {receiver.frequency / 1e9:.5g} GHz, "
        f'"{receiver.atoms.model}" atoms'
    )
    panels = (
        (prediction.beam, "Signal", "signal_angle", f"LO fixed at {math.degrees(receiver.lo.angle):g}"),
        (prediction.sweep, "LO", "lo_angle", f"Signal fixed at {math.degrees(receiver.signal.angle):g}"),
    )
    quantity = "Beat power (dB)" if prediction.responds else "No beat: geometry alone (dB)"
    curves = [(receiver, "This bench", BLUE, 1.6)]
    if plane != receiver:
        curves.insert(0, (plane, "Plane waves, one LO, even cell", "0.6", 0.9))
    for axes, (lobes, horn, swept, title) in zip(figure.subplots(2), panels, strict=True):
        steps = np.arange(lobes.angles.size)
        angles = np.interp(np.linspace(0, steps[-1], _FINER * steps[-1] + 1), steps, lobes.angles)
        peak, top = 2 * decibels(lobes.peak), 0.0
        for bench, label, colour, width in curves:
            if prediction.responds:
                levels = 2 * decibels(beat_amplitude(bench, **{swept: angles})) - peak
            else:
                levels = decibels(gain(bench, **{swept: angles})) - peak
            axes.plot(np.degrees(angles), levels, color=colour, linewidth=width, label=label)
            top = max(top, levels.max())
        if prediction.responds:
            densities = _noise_by_lo_angle(receiver) if horn == "LO" else prediction.noise.density
            levels = decibels(2 * densities / prediction.window) - peak + np.zeros_like(_NOISE_ANGLES)
            label = f"Noise in {with_prefix(prediction.window, 's')}".replace(" us", " \N{MICRO SIGN}s")
            axes.plot(_NOISE_ANGLES, levels, "--", color=VERMILION, label=label)
            top = max(top, min(levels.max(), 20))
        axes.set_title(f"{title}\N{DEGREE SIGN}", fontsize=10)
        axes.set(xlabel=f"{horn} angle (deg)", ylabel=quantity)
        axes.set(xlim=(-90, 90), ylim=(_FLOOR_DB, top + 3), xticks=range(-90, 91, 30))
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _noise_by_lo_angle(receiver: Receiver) -> Floats:
    horns = (replace(receiver.lo, angle=math.radians(angle)) for angle in _NOISE_ANGLES)
    return np.array([background(replace(receiver, lo=horn)).density for horn in horns])

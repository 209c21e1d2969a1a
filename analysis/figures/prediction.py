"""The predicted patterns, against the noise."""

import math

import numpy as np
from matplotlib.figure import Figure

from labctl.analysis.figures.canvas import BLUE, VERMILION, new_figure
from labctl.analysis.theory.aperture import gain
from labctl.analysis.theory.prediction import Prediction
from labctl.analysis.theory.sensitivity import decibels

_FLOOR_DB = -50


def draw_prediction(prediction: Prediction) -> Figure:
    receiver = prediction.receiver
    figure = new_figure(8, 6.5)
    cell = receiver.cell
    figure.suptitle(f'{100 * cell.length:g} cm of vapor, M = {cell.segments}, "{receiver.atoms.model}" atoms')
    panels = (
        (prediction.beam, "Signal", "signal_angle", f"LO at {math.degrees(receiver.lo.angle):g} deg"),
        (prediction.sweep, "LO", "lo_angle", f"Signal at {math.degrees(receiver.signal.angle):g} deg"),
    )
    for axes, (lobes, horn, swept, title) in zip(figure.subplots(2), panels, strict=True):
        degrees = np.degrees(lobes.angles)
        plane = decibels(gain(receiver.idealised(), **{swept: lobes.angles}))
        axes.plot(degrees, 2 * decibels(lobes.levels), color=BLUE, label="This bench")
        axes.plot(degrees, plane, color="0.4", linestyle=":", label="Plane waves, even cell")
        if prediction.snr:
            noise = 2 * prediction.noise.density / prediction.window
            level = float(decibels(noise) - 2 * decibels(lobes.peak))
            label = f"SNR of 0 dB in {prediction.window:g} s"
            axes.axhline(level, color=VERMILION, linestyle="--", label=label)
        axes.set(xlabel=f"{horn} angle (deg)", ylabel="Beat power over its peak (dB)", title=title)
        axes.set(xlim=(-90, 90), ylim=(_FLOOR_DB, 3), xticks=range(-90, 91, 30))
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure

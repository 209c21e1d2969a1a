"""Plots several fitted patterns in one figure."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from labctl.analysis.figures.canvas import BLUE, GREEN, ORANGE, PURPLE, SKY, VERMILION, new_figure
from labctl.analysis.fitting import FitResult

DEEPEST_DB = -45


def draw_comparison(fits: Sequence[tuple[str, FitResult]]) -> Figure:
    """The first sweep of each labelled fit. Gains differ, so each is drawn against its own peak."""
    figure = new_figure(9.6, 4.6, simulated=any(result.simulated for _, result in fits))
    axes = figure.subplots()
    styles = itertools.product("os^D", (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY))
    for (label, result), (marker, colour) in zip(fits, itertools.cycle(styles)):
        readings = result.readings()
        angle, amplitude = readings.angle_deg[~readings.outlier], readings.amplitude[~readings.outlier]
        fine, peak = np.linspace(angle.min(), angle.max(), 721), float(amplitude.max()) or 1.0
        points, curve = (20 * np.log10(np.maximum(a / peak, 1e-9)) for a in (amplitude, result.predict(fine)))
        axes.plot(
            angle, points, marker, ms=2.8, color=colour, label=label + " (simulated)" * result.simulated
        )
        axes.plot(fine, curve, color=colour, lw=1)
    axes.set(xlabel="LO angle (deg)", ylabel="Level (dB re each run's peak)", ylim=(DEEPEST_DB, 3))
    axes.grid(color="0.92")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, fontsize=8)
    return figure

"""Draws spectra with their fit and residuals, and the slope that the fit predicts against the LO's field."""

import itertools
import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from labctl.analysis.figures.canvas import BLUE, GREEN, ORANGE, PURPLE, SKY, VERMILION, new_figure
from labctl.analysis.spectroscopy.result import AtomsFit
from labctl.analysis.spectroscopy.vapor import transmission
from labctl.analysis.theory.atoms.attenuation import drive_at_entrance

_LIGHT = {"transmission": "Transmission", "": "Light"}


def draw_spectra(fit: AtomsFit) -> Figure:
    figure = new_figure(10, 5.5, simulated=fit.simulated)
    axes = figure.subplot_mosaic("AC;BC", height_ratios=(3, 1), width_ratios=(2, 1))
    top, below = axes["A"], axes["B"]
    solution, model = fit.solution, fit.solution.model
    shape, colours = model.outline, itertools.cycle((BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY))
    for index, (each, colour) in enumerate(zip(model.spectra, colours, strict=False)):
        middle = shape.centres[index] + shape.width * solution.values[f"zero {index}"]
        fine = np.linspace(each.detuning[0], each.detuning[-1], 3000)
        nodes, spline = model.nodes(index, fine)
        x, size = (each.detuning - middle) / 1e6, 3.5 if each.light.size < 300 else 1.2
        label = each.label.replace("$", r"\$")[-40:]
        top.plot(x, each.light, "o", color=colour, markersize=size, alpha=0.6, markeredgewidth=0)
        top.plot(
            (fine - middle) / 1e6,
            spline @ model.light(solution.values, index, nodes)[0],
            color=colour,
            label=label,
        )
        below.plot(
            x, 100 * solution.residuals[index] / shape.height, "o", color=colour, markersize=size / 1.5
        )
    unit = model.spectra[0].unit
    top.set(ylabel=_LIGHT.get(unit, f"Light ({unit})"), title="Spectra (points) and fit (lines)")
    top.legend(fontsize="small")
    top.tick_params(labelbottom=False)
    below.sharex(top)
    below.axhline(0, color="grey", linewidth=0.8)
    below.set(xlabel=f"Detuning of the {model.setup.laser} laser (MHz)", ylabel="Residual\n(% of the line)")
    reach = (max(shape.splittings) / 2 + 5 * shape.width) / 1e6
    top.set_xlim(max(top.get_xlim()[0], -reach), min(top.get_xlim()[1], reach))
    _draw_slope(axes["C"], fit)
    return figure


def _draw_slope(axes: Axes, fit: AtomsFit) -> None:
    receiver, maxima = fit.receiver, fit.forecast.maxima
    fields = np.geomspace(
        min(maxima.maxima[0].field / 5, maxima.maxima[-1].field / 50), 6 * maxima.maxima[-1].field, 60
    )
    drive = drive_at_entrance(receiver)._replace(rf=receiver.rabi_per_field * fields)
    windows = math.pow(receiver.cell.window_transmission, 2 * receiver.cell.segments)
    axes.semilogx(
        1e3 * fields, windows * receiver.rabi_per_field * transmission(receiver, drive)[1]["rf"], color=BLUE
    )
    axes.axhline(0, color="grey", linewidth=0.8)
    for each in maxima.maxima:
        best = each is fit.forecast.best
        label, face = ("Recommended", VERMILION) if best else ("Other maximum", "white")
        axes.plot(1e3 * each.field, each.slope, "o", color=VERMILION, markerfacecolor=face, label=label)
    axes.set(xlabel="LO field (mV/m)", ylabel="Predicted d transmission / d field (per V/m)")
    axes.legend(fontsize="small")

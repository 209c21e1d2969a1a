"""Redraws the paper's computed figures from its printed attenuation chi and slope."""

import math
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from labctl.analysis.figures.canvas import BLUE, GREEN, ORANGE, PURPLE, VERMILION, new_figure
from labctl.analysis.theory.planning.paper_numbers import (
    DENSITIES,
    exact_best_segments,
    paper_array,
    paper_forms,
)
from labctl.analysis.theory.response.aperture import gain
from labctl.analysis.theory.response.closed_forms import Form, inverse_f, inverse_s
from labctl.analysis.theory.response.sensitivity import decibels

_COLOURS = (BLUE, VERMILION, ORANGE, PURPLE, GREEN)
_MODEL = '"measured" atoms with the paper\'s values'
_SNR = "SNR in 10 \N{MICRO SIGN}s (dB)"


def _patterns() -> Figure:
    figure = new_figure(15, 8.5)
    figure.suptitle(
        "Power against the signal's angle, for any atom model. Linear scale; the ring is half power."
    )
    panels = figure.subplots(4, 5, subplot_kw={"projection": "polar"})
    angles = np.radians(np.linspace(-90, 90, 1441))
    for row, length in zip(panels, (0.04, 0.08, 0.12, 0.16), strict=True):
        for axes, segments in zip(row, (1, 2, 8, 16, 32), strict=True):
            for colour, lo in zip(_COLOURS, (-60, -30, 0, 30, 60), strict=True):
                pattern = gain(paper_array(length, segments), math.radians(lo), angles)
                axes.plot(angles, pattern, color=colour, linewidth=1, label=f"LO at {lo}\N{DEGREE SIGN}")
            axes.set(theta_zero_location="N", theta_direction=-1, ylim=(0, 1), yticks=[0.5], yticklabels=[])
            axes.set_thetalim(-math.pi / 2, math.pi / 2)
            axes.set_thetagrids(range(-60, 61, 30), fontsize=8)
            axes.grid(alpha=0.3)
            axes.text(
                0.5, 0.13, f"L = {100 * length:g} cm, M = {segments}", transform=axes.transAxes, ha="center"
            )
    # A half circle leaves half of its square empty, so the rows may overlap.
    figure.set_layout_engine(None)
    figure.subplots_adjust(left=0.02, right=0.98, bottom=0.035, top=0.98, hspace=-0.2, wspace=0.2)
    figure.legend(*axes.get_legend_handles_labels(), loc="lower center", ncols=5)
    return figure


def _snr_against_length() -> Figure:
    figure, axes = _single(f"One cell, {_MODEL}")
    forms, lengths = paper_forms(), np.geomspace(1e-3, 1, 400)
    # The limits lie on the exact curve by design, so that is a broad band behind them.
    curves: dict[Form, tuple[str, str, str, float]] = {
        "exact": ("Exact", "0.78", "-", 6),
        "short": ("Short cell", VERMILION, "-", 1.3),
        "long": ("Long cell", BLUE, "-", 1.3),
        "blackbody_long": ("Blackbody-limited", ORANGE, "--", 1.8),
        "shot": ("Shot-limited", GREEN, ":", 2.2),
    }
    for form, (label, colour, style, width) in curves.items():
        levels = decibels(forms.snr(lengths, form=form))
        axes.plot(100 * lengths, levels, style, color=colour, linewidth=width, label=label)
    best = forms.best_length()
    _star(axes, 100 * best, float(decibels(forms.snr(best))), f"Best by the formula: {100 * best:.1f} cm")
    axes.set(xscale="log", xlim=(0.1, 100), ylim=(-10, 60), xlabel="Cell length (cm)", ylabel=_SNR)
    axes.legend(fontsize=9, loc="lower center", ncols=2)
    return figure


def _beamwidth_limit() -> Figure:
    figure = new_figure(7, 6.5)
    figure.suptitle(f"One cell under a beamwidth limit, {_MODEL}")
    above, below = figure.subplots(2, sharex=True)
    limits = np.geomspace(0.01, 0.5, 300)
    for colour, density in zip(_COLOURS, DENSITIES, strict=False):
        forms = paper_forms(density=density)
        lengths = np.array([forms.best_length(math.pi * limit) for limit in limits])
        above.plot(
            limits, 100 * lengths, color=colour, label=rf"${density / 1e16:g} \times 10^{{10}}$ cm$^{{-3}}$"
        )
        below.plot(limits, decibels(forms.snr(lengths, form="long")), color=colour)
    above.set(ylabel="Best length (cm)", ylim=(0, 100))
    below.set(xlabel=r"Beamwidth limit ($\pi$ rad)", ylabel=_SNR, xlim=(0, 0.5), ylim=(0, 32))
    above.legend(title="Density")
    for axes in (above, below):
        axes.grid(alpha=0.3)
    return figure


def _snr_against_segments() -> Figure:
    figure, axes = _single(f"5 cm of vapor in independent segments, {_MODEL}")
    counts, length = np.arange(1, 1001), 0.05
    for colour, transmission in zip(_COLOURS, (0.6, 0.9, 0.99, 0.995), strict=False):
        forms = paper_forms(transmission)
        best = round(float(forms.best_segments(length)))
        label = f"$n_t$ = {transmission}, best M = {best}"
        axes.plot(counts, decibels(forms.snr(length, counts)), color=colour, label=label)
        _star(axes, best, float(decibels(forms.snr(length, best))))
    axes.set(xscale="log", xlim=(1, 1000), ylim=(0, 40), xlabel="Segments M", ylabel=_SNR)
    axes.legend(fontsize=9, loc="upper left")
    return figure


def _segments_and_length() -> Figure:
    figure, axes = _single(f"Independent segments, $n_t$ = 0.99, {_MODEL}")
    forms, lengths, counts = paper_forms(0.99), np.linspace(0.01, 0.4, 200), np.geomspace(1, 1000, 200)
    levels = decibels(forms.snr(lengths[:, None], counts))
    filled = axes.contourf(counts, 100 * lengths, levels, levels=np.arange(0, 37, 2), extend="min")
    figure.colorbar(filled, label=_SNR)
    best = np.maximum(forms.best_segments(lengths), 1)
    axes.plot(
        best, 100 * lengths, "--", color=VERMILION, linewidth=2, zorder=3, label="Best M by the formula"
    )
    exact = exact_best_segments(forms, lengths)
    axes.plot(
        exact, 100 * lengths, ".", color="black", markersize=5, clip_on=False, label="Best M by the exact SNR"
    )
    axes.set(xscale="log", xlabel="Segments M", ylabel="Length of vapor (cm)")
    axes.grid(False)
    axes.legend(loc="upper right", framealpha=1, fontsize=9)
    return figure


def _inverse_f() -> Figure:
    figure, axes = _single(r"The inverse of $F(x) = x e^{x+2} / (x+2)$")
    x = np.geomspace(1e-2, 1e5, 300)
    axes.plot(x, inverse_f(x), color=BLUE, label=r"$F^{-1}(x)$")
    axes.plot(x, 2 * x / math.e**2, "--", color=VERMILION, label=r"$2x / e^2$")
    axes.plot(x, np.log(x) - 2, "--", color=GREEN, label=r"$\ln x - 2$")
    axes.set(
        xscale="log", xlim=(x[0], x[-1]), ylim=(0, 10), xlabel="$x$", ylabel="Inverse and its asymptotes"
    )
    axes.legend()
    return figure


def _inverse_s() -> Figure:
    figure, axes = _single(r"The inverse of $S(x) = x^2 e^x$")
    x, large = np.geomspace(1e-3, 1e6, 300), np.geomspace(10, 1e6, 200)
    axes.plot(x, inverse_s(x), color=BLUE, label=r"$S^{-1}(x)$")
    axes.plot(x, np.sqrt(x), "--", color=VERMILION, label=r"$\sqrt{x}$")
    axes.plot(large, np.log(large / np.log(large) ** 2), "--", color=GREEN, label=r"$\ln x - 2\,\ln\,\ln x$")
    axes.set(
        xscale="log", xlim=(x[0], x[-1]), ylim=(0, 10), xlabel="$x$", ylabel="Inverse and its asymptotes"
    )
    axes.legend()
    return figure


def _single(title: str) -> tuple[Figure, Axes]:
    figure = new_figure(7, 4.8)
    axes = figure.subplots()
    axes.set_title(title, fontsize=10)
    axes.grid(alpha=0.3)
    return figure, axes


def _star(axes: Axes, x: float, y: float, label: str | None = None) -> None:
    axes.plot(x, y, "*", color="black", markersize=11, label=label)


FIGURES: dict[str, Callable[[], Figure]] = {
    "patterns": _patterns,
    "snr-against-length": _snr_against_length,
    "beamwidth-limit": _beamwidth_limit,
    "snr-against-segments": _snr_against_segments,
    "segments-and-length": _segments_and_length,
    "inverse-f": _inverse_f,
    "inverse-s": _inverse_s,
}

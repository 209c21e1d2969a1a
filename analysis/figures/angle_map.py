"""Plots the beat against LO and signal angle. A diagonal ridge shows that the LO steers the beam."""

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from labctl.analysis.estimate import Estimate
from labctl.analysis.figures.canvas import BLUE, new_figure
from labctl.analysis.fitting import FitResult
from labctl.analysis.theory.arrays import Floats

DEEPEST_DB = -30


def draw_map(result: FitResult, beams: Sequence[tuple[float, Estimate]]) -> Figure:
    """`beams` gives, for each of the result's patterns, the signal horn's angle and the fitted direction."""
    figure = new_figure(9.6, 4.6, simulated=result.simulated)
    heat, offsets = figure.subplots(1, 2, width_ratios=(3, 1), sharey=True)
    peak = max(float(pattern.value.max()) for pattern in result.patterns) or 1.0
    horn = np.array([angle for angle, _ in beams])
    rows = _edges(np.sort(horn))
    for rank, row in enumerate(np.argsort(horn)):
        pattern = result.patterns[row]
        angles, which = np.unique(pattern.angle_deg.round(3), return_inverse=True)
        power = np.bincount(which, (pattern.value / peak) ** 2) / np.bincount(which)
        level = 10 * np.log10(np.maximum(power, 1e-12))
        mesh = heat.pcolormesh(
            _edges(angles), rows[rank : rank + 2], level[None], norm=Normalize(DEEPEST_DB, 0)
        )
    figure.colorbar(mesh, ax=heat, label=f"Level (dB re {peak:.3g} {result.unit})")
    heat.set(xlim=heat.get_xlim(), ylim=heat.get_ylim(), xlabel="LO angle (deg)", ylabel="Signal angle (deg)")
    heat.plot(rows[[0, -1]], rows[[0, -1]], "k--", lw=0.9, label="LO angle = signal angle")
    fitted, sigma = np.array([(beam.value, beam.sigma) for _, beam in beams], dtype=float).T
    heat.plot(fitted, horn, "o", color="white", mec="black", ms=5, label="fitted beam")
    heat.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize=8)
    offsets.errorbar(fitted - horn, horn, xerr=sigma, fmt="o", color=BLUE, ms=4)
    offsets.axvline(0, color="0.4", lw=0.7)
    offsets.locator_params("x", nbins=3)
    offsets.set_xlabel("Beam - signal angle (deg)")
    figure.suptitle(result.source, size=10, parse_math=False)
    return figure


def _edges(centres: Floats) -> Floats:
    if centres.size == 1:
        return np.array([centres[0] - 0.5, centres[0] + 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.asarray(np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]])

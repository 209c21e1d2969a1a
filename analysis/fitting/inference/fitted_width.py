"""Computes the half-power beamwidth of a fitted pattern."""

import math

import numpy as np

from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting.model.problem import NO_COLUMNS, Solution
from labctl.analysis.theory.arrays import Floats

_BEAM_ENDS = 0.25  # of the peak's power: shallower dips are ripples on a defocused beam


def half_power_width(best: Solution, covariance: Floats) -> Estimate:
    """Return the first sweep's half-power beamwidth, without background, in degrees of the swept angle."""
    problem, layout, beam = best.problem, best.problem.layout, best.coordinate("angle")
    x = best.x[None].copy()
    x[:, layout.slots["background"]] = 0
    for lobes, count in ((0.8, 161), (4, 241), (24, 721)):  # a defocus or a taper widens the beam
        sines = np.unique(np.clip(beam + np.linspace(-lobes, lobes, count) / best.aperture, -1, 1))
        angle = np.arcsin(sines) - best.coordinate("rail_zero")
        power = problem.power(x, NO_COLUMNS, angle, np.zeros(angle.size, dtype=np.intp))[0][0]
        middle = int(np.abs(sines - beam).argmin())
        ends = np.flatnonzero((power < _BEAM_ENDS * power[middle]) | (np.abs(sines) == 1))
        if (ends < middle).any() and (ends > middle).any():
            break
    else:
        return Estimate(None)
    start, stop = ends[ends < middle][-1], ends[ends > middle][0]
    top = start + int(power[start:stop].argmax())
    first, last = start + np.flatnonzero(power[start : stop + 1] >= power[top] / 2)[[0, -1]]
    if first == start or last == stop:  # the beam reaches the cell's axis
        return Estimate(None)
    pairs = np.array([[first - 1, first], [last + 1, last]])
    edges = np.array([np.interp(power[top] / 2, power[pair], angle[pair]) for pair in pairs])
    steepness = np.diff(power[pairs])[:, 0] / np.diff(angle[pairs])[:, 0]
    columns = np.flatnonzero(best.free & ~layout.mask("background"))
    slopes = problem.power(x, columns, np.append(edges, angle[top]), np.zeros(3, dtype=np.intp))[1][0]
    gradient = np.diff((slopes[:, 2:] / 2 - slopes[:, :2]) / steepness)[:, 0]
    variance = gradient @ covariance[np.ix_(columns, columns)] @ gradient
    return Estimate(math.degrees(edges[1] - edges[0]), math.degrees(math.sqrt(max(variance, 0))))

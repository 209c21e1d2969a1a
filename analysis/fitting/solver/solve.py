"""Finds one model's global optimum: a grid search, a robust refinement, then maximum likelihood."""

import math
from dataclasses import replace

import numpy as np

from labctl.analysis.fitting.model.aperture_shape import Aperture
from labctl.analysis.fitting.model.noise import Gaussian, HeavyTailed, Rice, law_for
from labctl.analysis.fitting.model.parameters import Layout
from labctl.analysis.fitting.model.problem import NO_COLUMNS, Problem, Solution
from labctl.analysis.fitting.model.readings import Mask, Readings, without_spikes
from labctl.analysis.fitting.solver.geometry import Geometry, illumination
from labctl.analysis.fitting.solver.goodness import assess, lone_outliers
from labctl.analysis.fitting.solver.optimise import best_of
from labctl.analysis.fitting.solver.search import FILLS, find_starts
from labctl.analysis.theory.arrays import Floats

_MOST_LOBES = 6  # tried on either side of the best one
_JITTERED = math.radians(0.4)
_STRAYED = 0.1  # of the peak
_FEW_LOBES = 3
_FAINT = 6  # peak over noise
_OTHER_LAW_EVIDENCE = 3.0  # in log likelihood
# rad of defocus at the aperture's end, close enough for the ripples to line up
_SEARCHED_PHASES = (1.2, 1.7, 2.3, *np.arange(3, 14, 1.2), *np.arange(16, 30, 2.0))


def solve(readings: Readings, layout: Layout, geometry: Geometry, free: Mask) -> Solution:
    """The maximum of the likelihood, with outliers set aside."""
    everything = np.ones(readings.angle.size, dtype=bool)
    law = HeavyTailed(readings.amplitude, np.log(readings.relative_noise))
    problem = Problem(readings, layout, geometry.shape, law, everything)
    # The background stands in for the floor of averaged data, whatever their number of captures.
    floor = () if np.all(readings.averages == 1) else ("background",)
    loose = free | layout.mask("noise", *floor)
    rough = best_of(problem, _starts(problem, geometry), loose, steps=25, tolerance=0.03)
    if (neighbours := np.vstack([other_lobes(rough), _look_alikes(rough)])).size:
        rough = best_of(problem, np.vstack([rough.optima, neighbours]), loose, steps=25, tolerance=0.03)

    used = ~lone_outliers(rough.residuals() / 1.6, least_scale=0.8)
    problem = replace(problem, law=law_for(readings), used=used)
    starts = np.where(free, rough.optima, geometry.neutral)
    solution = _with_best_law(problem, starts, free, rough)
    return settle_outliers(_with_floor_to_scale(solution))


def settle_outliers(solution: Solution) -> Solution:
    """Reclassify the outliers: restore readings that the model explains, and exclude those it does not."""
    for _ in range(3):
        lone = lone_outliers(solution.residuals(), least_scale=1.0)
        used = ~lone | _within_room(solution) if lone.any() else ~lone
        if (used == solution.problem.used).all():
            break
        solution = best_of(replace(solution.problem, used=used), solution.optima, solution.free)
    return solution


def _within_room(solution: Solution) -> Mask:
    """Readings that angle jitter could have moved so far, or stray paths where the others show some."""
    problem, x = solution.problem, solution.x[None]
    readings = problem.readings
    shifts = (-_JITTERED, 0.0, _JITTERED)
    powers = [
        problem.power(x, NO_COLUMNS, readings.angle + s, readings.sweep, readings.elapsed)[0] for s in shifts
    ]
    amplitudes = np.sqrt(np.vstack(powers))
    margin = _STRAYED * assess(solution).failed
    return np.asarray(
        (amplitudes.min(axis=0) - margin < readings.amplitude)
        & (readings.amplitude < amplitudes.max(axis=0) + margin)
    )


def other_lobes(solution: Solution) -> Floats:
    """Return start values that shift the beam by whole grating lobes or sidelobes."""
    problem, x = solution.problem, solution.x
    layout, readings = problem.layout, problem.readings
    starts = []
    for index in np.flatnonzero(solution.free & layout.mask("angle")):
        sweep = layout.sweeps[index]
        sines = np.sin(readings.angle if sweep is None else readings.angle[readings.sweep == sweep])
        shifts = np.concatenate([np.arange(-_MOST_LOBES, 0), np.arange(1, _MOST_LOBES + 1)])
        places = x[index] + shifts / solution.coordinate("pitch") if layout.segments > 1 else np.zeros(0)
        if not sines.min() < x[index] < sines.max():
            lobes = x[index] + shifts / solution.aperture
            places = np.concatenate([places, lobes[(lobes < sines.min()) | (lobes > sines.max())]])
        for place in places[np.abs(places) < 1 + 0.1 / solution.aperture]:
            starts.append(x.copy())
            starts[-1][index] = place
    return layout.clip(np.reshape(starts, (-1, x.size)))


def defocused_starts(solution: Solution, shape: Aperture) -> Floats:
    """A smeared beam looks like a short cell's, so the search is made anew for each defocus."""
    layout, readings = solution.problem.layout, solution.problem.readings
    problem = replace(solution.problem, shape=shape)
    amplitude = np.where(problem.used, readings.amplitude, without_spikes(np.minimum(readings.amplitude, 1)))
    fill = min(round(math.sqrt(solution.coordinate("length")) / solution.aperture, 1) + 0.05, 0.55)
    curvature, starts = layout.index("lo_distance"), list[Floats]()
    # The plain fit's fill means little, and a wrong one gives grating lobes the wrong height.
    for tried in (fill, FILLS[-1]) if layout.segments > 1 else (fill,):
        found = []
        for phase in _SEARCHED_PHASES:
            light = illumination(readings, layout, problem.shape, solution.x, edge_phase=phase)
            start = find_starts(
                problem, solution.x, amplitude, illumination=light, fills=(tried,), coarse=True, most=1
            )[0]
            slant = max(1 - start[layout.index("angle")] ** 2, 0.1)
            start[curvature] = 4 * phase / (math.pi * layout.aperture(start) ** 2 * slant)
            found.append(start)
        found.sort(key=lambda start: start[layout.index("noise")])
        starts += found[:5]
    return np.where(layout.mask("noise"), solution.x, starts)


def _look_alikes(solution: Solution) -> Floats:
    """Starts that the search's grid cannot tell from the optimum, where the readings say little."""
    problem, x = solution.problem, solution.x
    layout, readings = problem.layout, problem.readings
    beam, aperture = x[layout.slots["angle"]], solution.aperture
    height, noise = x[layout.slots["amplitude"]], np.exp(x[layout.slots["noise"]])

    def start(size: float, shift: float, gain: float = 1.0) -> Floats:
        length, pitch = solution.coordinate("length") * size**2, solution.coordinate("pitch") * size
        return layout.changed(
            x, length=length, pitch=pitch, angle=beam + shift / aperture, amplitude=gain * height
        )

    starts = []
    if np.ptp(readings.sine_range) * aperture < _FEW_LOBES:  # the beam may be a sidelobe, half as wide
        for lobes in (-3.47, -2.46, -1.43, 1.43, 2.46, 3.47):
            if np.abs(beam + 2 * lobes / aperture).max() < 1:
                starts.append(start(0.5, 2 * lobes, math.pi * abs(lobes)))
    if readings.sparse or (height < _FAINT * noise).all():
        starts += [start(size, shift) for size in (0.6, 0.8, 1, 1.25, 1.6) for shift in (-0.3, 0, 0.3)]
    return np.reshape(starts, (-1, x.size))


def _starts(problem: Problem, geometry: Geometry) -> Floats:
    readings = problem.readings
    light = illumination(readings, problem.layout, geometry.shape, geometry.neutral)
    amplitude = np.minimum(readings.amplitude, 100)
    for number, known in enumerate(
        geometry.shape.corrections if isinstance(geometry.shape, Aperture) else ()
    ):
        own = readings.sweep == number
        amplitude[own] /= np.interp(readings.angle[own], known.angle, known.factor)
    most = 24 if readings.sparse else 8
    starts = find_starts(problem, geometry.neutral, amplitude, illumination=light, most=most)
    smooth = without_spikes(amplitude)
    if np.max((amplitude - smooth) ** 2) > 0.1 * smooth.size * smooth.var():  # a spike may outweigh the beam
        starts = np.vstack([starts, find_starts(problem, geometry.neutral, smooth, illumination=light)])
    return starts


def _with_best_law(problem: Problem, starts: Floats, free: Mask, rough: Solution) -> Solution:
    layout, readings = problem.layout, problem.readings
    noise = layout.slots["noise"]
    if readings.sigma is not None:
        return best_of(problem, starts, free)
    starts[:, noise] = rough.optima[:, noise] + 0.2
    solution = best_of(problem, starts, free)
    if readings.quantity == "amplitude" or not isinstance(problem.law, Rice):
        return solution
    # A meter's noise may add to the power or to the level in dB, not to the field. It then has a floor.
    in_db = readings.quantity == "db"
    law = Gaussian(np.log(readings.value + 1e-12) if in_db else readings.value, in_db, 0.0)
    starts, floored = rough.optima, free | layout.mask("background")
    if in_db:
        floor = float(np.quantile(readings.value, 0.05)) ** 2
        starts = np.vstack([layout.changed(starts, background=b, noise=-2) for b in (floor, floor / 100)])
    meter = best_of(replace(problem, law=law), starts, floored)
    if meter.cost > solution.cost - _OTHER_LAW_EVIDENCE or assess(meter).structured:
        return solution
    return (
        meter if meter.cost < best_of(problem, rough.optima, floored).cost - _OTHER_LAW_EVIDENCE else solution
    )


def _with_floor_to_scale(solution: Solution) -> Solution:
    """Given uncertainties also set the floor in the nulls. Where they are far too large, that is fitted."""
    layout, goodness = solution.problem.layout, assess(solution)
    if goodness.chi_square_p is None or solution.degrees_of_freedom < 10:
        return solution
    residuals = solution.residuals()[solution.problem.used]
    scatter = float(np.median(np.abs(np.diff(residuals)))) / 0.954  # of a standard normal's differences
    if goodness.chi_square_p < 0.999 and scatter > 0.6:
        return solution
    starts = layout.changed(solution.optima, noise=math.log(max(scatter, 1e-3)))
    scaled = best_of(solution.problem, starts, solution.free | layout.mask("noise"))
    return scaled if scaled.x[layout.slots["noise"]].max() < -0.15 else solution

"""Checks that the sweeps of a joint fit agree on what they share. If not, that could pass for the room."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
from scipy import special

from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting.inference.estimates import MAIN, Estimator
from labctl.analysis.fitting.inference.study import Study
from labctl.analysis.fitting.model.parameters import KINDS, Layout
from labctl.analysis.fitting.model.readings import prepare
from labctl.analysis.fitting.solver.goodness import assess
from labctl.analysis.pattern import Pattern

_FALSE_ALARM = 1e-4  # nominal: the room's errors have heavier tails than a chi-square allows for


def disputes(study: Study, patterns: Sequence[Pattern], freed: Collection[str]) -> dict[str, str]:
    """A warning for each shared kind of parameter on which the sweeps, fitted one by one, disagree."""
    layout = study.layout
    if len(patterns) == 1 or study.room is None or not assess(study.best).failed:
        return {}
    apart = list(_one_by_one(study, patterns, freed))
    found = {}
    for kind in MAIN:
        index = layout.index(kind)
        if layout.sweeps[index] is not None or not study.best.free[index]:
            continue
        estimates = [parameters[layout.names[index]] for parameters in apart]
        given = [(n, e.value, e.sigma) for n, e in enumerate(estimates) if e.value is not None and e.sigma]
        if len(given) < 2:
            continue
        numbers, values, sigmas = np.array(given).T
        pulls = (values - np.average(values, weights=sigmas**-2)) / sigmas
        if special.chdtrc(len(given) - 1, pulls @ pulls) < _FALSE_ALARM:
            low, high = (
                f"{estimates[n]} {layout.units[index]} in sweep {n + 1}"
                for n in map(int, numbers[[pulls.argmin(), pulls.argmax()]])
            )
            found[kind] = (
                f"The sweeps disagree on the {layout.label(index)}, so none is given: {low}, and {high}. "
                + ("Leave out --same-angle." if kind == "angle" else "Fit them one by one.")
            )
    return found


def _one_by_one(
    study: Study, patterns: Sequence[Pattern], freed: Collection[str]
) -> Iterator[dict[str, Estimate]]:
    joint = study.layout
    freed = set(freed) - ({"rail_zero"} if joint.zero_sigma else set())  # that error is common to all
    for number, pattern in enumerate(patterns):
        readings = prepare([pattern])
        layout = Layout(readings, joint.wavelength, joint.segments, False, 0.0)
        layout.constrained = {kind for kind in joint.constrained if KINDS[kind].unit != "reading"}
        for kind in layout.constrained:
            source = min(joint.index(kind) + number, joint.slots[kind].stop - 1)
            layout.lower[layout.index(kind)] = joint.lower[source]
            layout.upper[layout.index(kind)] = joint.upper[source]
        alone = Study(readings, layout, study.nominal, freed, study.surroundings, quick=False)
        yield dict(Estimator(alone, assess(alone.best)).estimate({}).parameters)

"""Finds the best fit with no start values, and tries the usual flaws of a bench where it misses."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from labctl.analysis.errors import InputError
from labctl.analysis.spectroscopy.model import Model, Setup, Values
from labctl.analysis.spectroscopy.outline import AXIS_FIX, WIDE_LINE, outline
from labctl.analysis.spectroscopy.solution import Prior, Rival, Solution, solve
from labctl.analysis.spectroscopy.vapor import COARSE, FINE, density_for
from labctl.analysis.spectrum import Spectrum

MHZ = math.tau * 1e6
# Wide enough for any warm cell, whatever the bench file says. They only keep what the spectra leave open
# from drifting off.
RATE_PRIORS = {
    "probe": Prior(math.log(5 * MHZ), 1.5),
    "coupling": Prior(math.log(2 * MHZ), 1.5),
    "transit": Prior(math.log(0.06 * MHZ), 1.5),
    "dephasing": Prior(math.log(0.3 * MHZ), 1.5),
    "own_share": Prior(0.5, 0.5),
}
_LEVEL_SIGMA = 0.02  # how far a generator's steps may be from their nominal size
_SCALE_SIGMA = 0.15  # what two uncoated windows take
_DARK_SIGMA = 0.005  # of the greatest light, for a detector whose dark level is not given
_AS_GOOD, _LIKELY_BETTER, _CLEARLY_BETTER = 4, 8, 12  # in chi-squared
_NOISY = 0.01  # line heights, rms
_NARROW_LINE = 3e6  # Hz
_SPREAD = {"field_spread": 0.05}, {"field_spread": Prior(0.05, 0.1)}
_HOPELESS = 0.02  # line heights, rms


def best_fit(spectra: Sequence[Spectrum], setup: Setup) -> Solution:
    """`spectra` rise with the light."""
    shape = outline(spectra, setup.receiver.atoms, setup.stretch)
    model = Model(spectra, setup, shape, depletion=True)
    best = _from_scratch(model, 1.0)
    for strength in (0.4, 2.5):
        if best.misfit > _HOPELESS:
            best = _better(best, _from_scratch(model, strength))
    rivals, best = best.rivals, _refit(best, accuracy=FINE)
    if best.misfit and not setup.laser_is_known:
        _require_coupling_scan(best)
    if (best.misfit or _suspects(best)) and (flawed := _with_flaws(best)):
        rivals, best = flawed.rivals, flawed
    # The error bars weigh the data against the priors, and are known only once the fit is close.
    best = _refit(best, steps=8)
    return replace(best, rivals=rivals + _rivals(best, *_along_the_valley(best)))


def _rivals(best: Solution, *others: Solution) -> tuple[Rival, ...]:
    leads = [(each, best.gain_over(each)) for each in others]
    return tuple(Rival(each, math.sqrt(max(by, _AS_GOOD))) for each, by in leads if by < _CLEARLY_BETTER)


def _along_the_valley(best: Solution) -> Iterator[Solution]:
    """In noise, a line that dephasing widens passes for one that the probe widens, along a curved valley."""
    if best.rms < _NOISY or best.misfit:
        return
    width = math.tau * best.model.outline.width * best.model.setup.stretch
    far = math.log(width / (60 if math.exp(best.values["dephasing"]) > width / 15 else 4))
    for depletion in (True,) if best.model.setup.real_vapor else (True, False):
        model, values = replace(best.model, depletion=depletion, accuracy=COARSE), best.values
        for place in np.linspace(values["dephasing"], far, 3)[1:].tolist():
            held = {**best.priors, "dephasing": Prior(place, 0.01)}
            found = solve(model, values | {"dephasing": place}, held, best.sigmas, 10)
            values = found.values
        yield replace(found, priors=best.priors)


def _suspects(solution: Solution) -> set[str]:
    """The flaws to try even without a misfit, since the rates can absorb most of them."""
    setup = solution.model.setup
    signs = {
        "axis": solution.model.outline.width * setup.stretch > WIDE_LINE,
        "scale": setup.full is not None and solution.pull("gain") ** 2 > _AS_GOOD,
    }
    return {name for name, seen in signs.items() if seen}


def _require_coupling_scan(best: Solution) -> None:
    model = replace(best.model, setup=replace(best.model.setup, laser="probe"), accuracy=COARSE)
    other = solve(model, *_start(model, 1.0), best.sigmas, 12)
    if other.gain_over(best) > _CLEARLY_BETTER and _refit(other).misfit < best.misfit / 2:
        raise InputError(
            "The lines are too narrow for scans of the coupling laser. If the probe was scanned, give "
            f"--laser probe. If not, the frequency axis is wrong, and too short. {AXIS_FIX} --laser "
            "coupling skips this check."
        )


def _from_scratch(model: Model, strength: float) -> Solution:
    """The better of the fits with and without the probe's fading."""
    even = np.concatenate(
        [
            np.full(each.light.size, max(noise, 0.003 * model.outline.height))
            for each, noise in zip(model.spectra, model.outline.noises, strict=True)
        ]
    )
    if model.setup.real_vapor:
        rough = solve(model, *_start(model, strength), even, 8)
        return _refit(solve(model, rough.values | _SPREAD[0], {**rough.priors, **_SPREAD[1]}, even, 8))
    plain = replace(model, depletion=False)
    unfaded = _refit(solve(plain, *_start(plain, strength), even, 20))
    depth = max(unfaded.values["gain"] - math.log(_background(model, unfaded.values)), 0)
    stronger = unfaded.values | {"probe": unfaded.values["probe"] + min(depth, 4) / 4}
    faded = _refit(solve(model, stronger, unfaded.priors, even, 12))
    if min(unfaded.rms, faded.rms) < _HOPELESS and abs(unfaded.gain_over(faded)) < unfaded.points:
        # So close that the coarse model's own error could decide.
        unfaded, faded = (_refit(each, accuracy=FINE) for each in (unfaded, faded))
    return _faded_or_not(faded, unfaded)


def _faded_or_not(faded: Solution, unfaded: Solution) -> Solution:
    """A real vapor fades the probe, so that wins a tie."""
    if unfaded.gain_over(faded) > _CLEARLY_BETTER:
        return unfaded
    return replace(faded, rivals=_rivals(faded, unfaded))


def _better(held: Solution, rival: Solution) -> Solution:
    return rival if rival.gain_over(held) > _CLEARLY_BETTER else held


def _refit(solution: Solution, steps: int = 15, **changes: object) -> Solution:
    model = replace(solution.model, **changes)  # type: ignore[arg-type]
    return solve(model, solution.values, solution.priors, solution.sigmas, steps)


def _background(model: Model, values: Mapping[str, float]) -> float:
    """The light beside the line."""
    shape = model.outline
    return max(shape.baseline - shape.height * values["dark"], 1e-3 * shape.height)


def _start(model: Model, strength: float, axis: float = 1.0) -> tuple[Values, dict[str, Prior]]:
    setup, shape = model.setup, model.outline
    width = math.tau * axis * shape.width * setup.stretch
    gaussian = 1.4 if setup.receiver.probe.diameter else 1.0
    values = {name: prior.value for name, prior in RATE_PRIORS.items()}
    values |= {
        "probe": math.log(0.7 * strength * gaussian * width),
        "coupling": math.log(0.35 * gaussian * width),
    }
    values |= {
        "axis": math.log(axis),
        "probe_detuning": 0.0,
        "density": 0.0,
        "dark": (setup.dark or 0) / shape.height,
    }
    priors = RATE_PRIORS | {"tilt": Prior(0, 0.02), "rf_detuning": Prior(0, 0.1)}
    if setup.laser == "probe":
        priors["probe_detuning"] = Prior(0, 3)

    if setup.dark is None and shape.baseline < 0.02 * shape.height and setup.full is None:
        values["dark"] = shape.baseline / shape.height - 3  # the background was taken off, as by a lock-in
        priors["dark"] = Prior(values["dark"], 10)
    elif setup.dark is None:
        priors["dark"] = Prior(0, _DARK_SIGMA * abs(shape.baseline / shape.height + 1))
    background = _background(model, values)
    if setup.full is None:
        depth = max(1.0, 2 * math.log(1 + shape.height / background)) * math.sqrt(strength)
        priors["gain"] = Prior(math.log(background) + depth, 2.0)
    else:
        priors["gain"] = Prior(math.log(setup.full - shape.height * values["dark"]), setup.full_sigma)
        depth = max(priors["gain"].value - math.log(background), 0.01)
    priors["density"] = Prior(math.log(density_for(model.receiver(values), depth)), 2.0)

    rabis = [math.tau * axis * setup.stretch * splitting for splitting in shape.splittings]
    known = [(rabi, each.level.amplitude) for rabi, each in zip(rabis, model.spectra, strict=True)]
    rabi, amplitude = max((pair for pair in known if pair[1] > 0), default=(1.0, 1.0))
    priors["rf"] = Prior(math.log(rabi / amplitude), 1.0)
    for index, (rabi, amplitude) in enumerate(known):
        priors |= {f"zero {index}": Prior(0, 1), f"drift {index}": Prior(0, setup.drift_sigma)}
        if amplitude > 0:
            priors[f"level {index}"] = Prior(0, _LEVEL_SIGMA)
            values[f"level {index}"] = math.log(rabi / amplitude) - priors["rf"].value
        elif amplitude:
            priors[f"level {index}"] = Prior(math.log(rabi), 1.5)
    if setup.axis_sigma:
        priors["axis"] = Prior(0, setup.axis_sigma)
    del values["density"]
    return {name: prior.value for name, prior in priors.items()} | values, priors


def _with_flaws(best: Solution) -> Solution | None:
    """Adds one flaw at a time, the most helpful first, while that clearly helps. None if none does."""
    coarse = _refit(best, steps=4, accuracy=COARSE) if best.model.setup.receiver.probe.diameter else best
    added: set[str] = set()
    while coarse.misfit or (not added and _suspects(best)):
        trials = [
            (name, solve(coarse.model, coarse.values | start, {**coarse.priors, **freed}, coarse.sigmas, 14))
            for name, start, freed in _flaws(coarse)
            if name not in added and (coarse.misfit or name in _suspects(best))
        ]
        name, closest = max(trials, key=lambda each: each[1].gain_over(coarse), default=("", coarse))
        # Uncoated windows and a power meter's error make a wrong scale likely, so it needs less proof.
        if closest.gain_over(coarse) < (_LIKELY_BETTER if name == "scale" else _CLEARLY_BETTER):
            break
        added.add(name)
        coarse = _refit(closest)
    if not added:
        return None
    coarse = _refit(coarse, accuracy=FINE)
    if coarse.model.setup.real_vapor:
        return coarse
    # Whether the probe seems to fade may have hung on the flaw.
    other = _refit(coarse, depletion=not coarse.model.depletion)
    return _faded_or_not(coarse, other) if coarse.model.depletion else _faded_or_not(other, coarse)


def _flaws(solution: Solution) -> Iterator[tuple[str, Values, dict[str, Prior]]]:
    """Each flaw's name, its start values, and the priors that free it."""
    setup, values = solution.model.setup, solution.values
    if "field_spread" not in values:
        yield "field_spread", *_SPREAD
    yield "sublevel_share", {"sublevel_share": 0.15}, {"sublevel_share": Prior(0.2, 0.2)}
    if not setup.axis_sigma:
        yield "axis", {}, {"axis": Prior(0, 1)}
        # Too long an axis looks much like strong lasers, so the search must start near the usual slips.
        for slip in (2, math.tau):
            if solution.model.outline.width * setup.stretch > slip * _NARROW_LINE:
                start, priors = _start(solution.model, 1.0, 1 / slip)
                yield "axis", start, priors | {"axis": Prior(-math.log(slip), 1)}
    scale = {"gain": Prior(values["gain"], 2.0 if solution.misfit else _SCALE_SIGMA)}
    if setup.dark is None or setup.full is not None:
        top = solution.model.outline.baseline / solution.model.outline.height + 1
        yield "scale", {}, scale | ({"dark": Prior(values["dark"], abs(top))} if setup.dark is None else {})

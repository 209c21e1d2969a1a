"""Fits and ranks the candidate models: the theory, the theory with added effects, and the alternatives."""

import functools
import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from labctl.analysis.fitting.inference.effects import (
    EFFECTS,
    NEAR_FIELD,
    REFLECTION,
    TAPER,
    Effect,
    RunnerUp,
    Trial,
    add_effects,
    gain,
    price,
    without,
)
from labctl.analysis.fitting.inference.referee import Referee
from labctl.analysis.fitting.inference.wrong_settings import possible_mistakes, wrong_angle_scale
from labctl.analysis.fitting.model.noise import law_for
from labctl.analysis.fitting.model.parameters import Layout
from labctl.analysis.fitting.model.problem import Problem, Solution
from labctl.analysis.fitting.model.readings import Mask, Readings
from labctl.analysis.fitting.model.shapes import GaussianBeam, Isotropic, PlaneWave
from labctl.analysis.fitting.room.room_fit import RoomFit
from labctl.analysis.fitting.room.surroundings import Surroundings
from labctl.analysis.fitting.solver.full_theory import with_full_theory
from labctl.analysis.fitting.solver.geometry import known_geometry
from labctl.analysis.fitting.solver.goodness import assess, unexplained
from labctl.analysis.fitting.solver.optimise import best_of
from labctl.analysis.fitting.solver.solve import other_lobes, settle_outliers, solve
from labctl.analysis.theory.arrays import Floats
from labctl.analysis.theory.receiver import Receiver

# In twice the log likelihood. The search tries thousands of beams, and finds one of 20 to 25 in mere noise.
BEAM_EVIDENCE = 32.0
CLEAR_EVIDENCE = 10.0
_SPARE_ANGLES = 3  # beyond the number of unknowns; with fewer, wrong answers often fit
_GROSS_MISFIT, _SLIGHT_MISFIT = 0.03, 0.001  # shares of the readings' variance
_DECISIVE = 10.0
_NUISANCE = ("amplitude", "noise", "background", "gain_drift", "gain_noise")


@dataclass(frozen=True)
class Rival:
    """A candidate model. `score` is its deficit in 2 log L against the best, with a penalty per effect."""

    name: str
    score: float
    free_parameters: int


class Study:
    """The fits of all candidate models. `best` is reported: the theory with the effects in `found`."""

    def __init__(
        self,
        readings: Readings,
        layout: Layout,
        nominal: Receiver | None,
        freed: Collection[str],
        surroundings: Surroundings,
        quick: bool,
    ) -> None:
        self.surroundings, self.referee = surroundings, Referee(surroundings)
        self.readings, self.layout, self.nominal, self.quick = readings, layout, nominal, quick
        self.geometry = known_geometry(readings, layout, nominal, quick=quick)
        self.rejected_geometry: Solution | None = None
        self.found: list[Effect] = []
        self.runners_up: list[RunnerUp] = []
        # These need starts of their own, so they join after the search.
        asked = [e for e in EFFECTS if e.aperture and set(e.kinds) & set(freed)]
        if layout.lower[layout.index("reflection_ratio")] > 0 and REFLECTION not in asked:
            asked.append(REFLECTION)
        self.asked = asked
        kinds = {"angle", "length", "amplitude", *freed} - {kind for e in asked for kind in e.kinds}
        kinds |= {"pitch"} if layout.segments > 1 else set()
        kinds |= {"noise"} if readings.sigma is None else set()
        free = layout.mask(*kinds)
        unknowns = (free & ~layout.mask("noise")).sum()
        self.enough = bool(readings.distinct.sum() >= unknowns + _SPARE_ANGLES)
        self.chance_reflection = False  # one was asked for, and the search found only noise
        self.mistake: str | None = None  # advice on a setting that seems wrong
        self.no_cell = False  # a Gaussian beam fits better than any model of a cell
        self.best = self._theory(free) if self.enough else self._level(free)
        self._plain = self.best
        self._explain()

    def _theory(self, free: Mask) -> Solution:
        solution = solve(self.readings, self.layout, self.geometry, free)
        if self.geometry.bench is None or self.quick:
            return solution
        solution = settle_outliers(with_full_theory(solution, self.geometry.bench))
        if not self.referee.misfit(solution):
            return solution
        ideal = known_geometry(self.readings, self.layout, None)
        other = solve(self.readings, self.layout, ideal, free)
        other = best_of(replace(other.problem, used=solution.problem.used), other.optima, other.free)
        if self._evidence(other, solution) < CLEAR_EVIDENCE:
            return solution
        self.geometry, self.rejected_geometry = ideal, solution
        return settle_outliers(other)

    def _level(self, free: Mask) -> Solution:
        readings, layout = self.readings, self.layout
        problem = Problem(
            readings, layout, Isotropic(), law_for(readings), np.ones(readings.angle.size, dtype=bool)
        )
        return _isotropic(Solution(problem, self.geometry.neutral, free, math.inf))

    def _explain(self) -> None:
        if not self.enough:
            return
        for effect in self.asked:
            fitted = Trial(self.best, self.nominal, self.referee).fit(effect)
            if effect is REFLECTION:
                self.chance_reflection = gain(self.best, fitted) < price(effect, fitted)
            self.best = settle_outliers(fitted)
        if self.quick or not (self.beam_seen.any() or assess(self.best).failed):
            return
        self._plain = self.best
        self.best, self.found, self.runners_up = add_effects(self._trial)
        if self.found:
            del self.isotropic
            if (lobes := other_lobes(self.best)).size:
                self.best = best_of(self.best.problem, np.vstack([self.best.optima, lobes]), self.best.free)
        if self._is_gaussian():
            self.best, self.no_cell = settle_outliers(self.gaussian), True
            self.found = [effect for effect in self.found if not effect.aperture]
            self.runners_up = []
            del self.isotropic
        self.mistake = self._mistake() or wrong_angle_scale(self.best, self._plain, self.referee)
        if self.mistake:  # the effects only made up for it
            self.best, self.found, self.runners_up, self.no_cell = self._plain, [], [], False
            for cached in ("isotropic", "gaussian"):
                vars(self).pop(cached, None)

    def _mistake(self) -> str | None:
        paid = sum(price(effect, self.best) for effect in self.found if effect.aperture)
        if not (paid or self.no_cell or self.misfit or self.referee.unlike_a_room(self.best)):
            return None
        mistakes = possible_mistakes(self.best, self._plain, self.referee)
        leads = {mistake.advice: mistake.lead * self._trust(mistake.solution) + paid for mistake in mistakes}
        return max(leads, key=leads.__getitem__) if max(leads.values(), default=0) > CLEAR_EVIDENCE else None

    @property
    def misfit(self) -> bool:
        """Whether the best model leaves more than noise and a tolerable room."""
        if self.quick or not self.enough:
            return assess(self.best).failed
        return self.referee.misfit(self.best)

    @functools.cached_property
    def room(self) -> RoomFit | None:
        """The best model with the room allowed for. None where there is no beam to go by."""
        return (
            None if self.quick or not (self.enough and self.beam_seen.any()) else self.referee.room(self.best)
        )

    @functools.cached_property
    def theory_room(self) -> RoomFit | None:
        """The same for the theory alone, from which the departure is counted."""
        departs = self.no_cell or any(effect.aperture for effect in self.found)
        return self.referee.room(self._plain) if self.room and departs else self.room

    @functools.cached_property
    def reported(self) -> Solution:
        return replace(self.best, x=self.room.x) if self.room else self.best

    @functools.cached_property
    def _trial(self) -> Trial:
        return Trial(self._plain, self.nominal, self.referee)

    def _is_gaussian(self) -> bool:
        """Whether a beam without nulls beats the theory, and the effects that could only mimic it."""
        if self.layout.constrained & {"length", "pitch"}:  # the constraint may be what fails
            return False
        paid = sum(price(effect, self.best) for effect in self.found if effect.aperture)
        lead = self.lead_over_gaussian - paid
        seen = self._evidence(self.gaussian, self.isotropic) > BEAM_EVIDENCE
        return seen and lead < (-CLEAR_EVIDENCE if paid else -2 * CLEAR_EVIDENCE)

    @functools.cached_property
    def hopeless(self) -> bool:
        """Whether the misfit is too large for any value. A partial explanation does not count."""
        if self.quick or not self.misfit:
            return False
        left = unexplained(self.best)
        guessed = left > _SLIGHT_MISFIT and any(effect.aperture for effect in self.found)
        return (unexplained(self._plain) if guessed else left) > _GROSS_MISFIT

    @property
    def name(self) -> str:
        if self.no_cell:
            return "Gaussian beam"
        effects = [effect.name for effect in self.asked + self.found if effect.aperture]
        return self._named(effects)

    def _named(self, effects: list[str]) -> str:
        plane = isinstance(self.geometry.shape, PlaneWave)
        return " + ".join(effects if plane and effects else [self.geometry.name, *effects])

    @functools.cached_property
    def isotropic(self) -> Solution:
        return _isotropic(self.best)

    @property
    def beam_seen(self) -> Mask:
        """For each sweep, whether the model beats a point receiver by more than a search could by chance."""
        lead = 2 * (_costs(self.isotropic) - _costs(self.best)) * self._trust(self.best)
        return np.asarray(lead > BEAM_EVIDENCE)

    @functools.cached_property
    def gaussian(self) -> Solution:
        best, layout = self.best, self.layout.for_any_beam()
        # A taper or a defocus makes the beam wider than its aperture, so the plain fit gives a start too.
        start = np.array(
            [layout.changed(s.x, length=s.aperture**2) for s in dict.fromkeys((best, self._plain))]
        )
        free = best.free & layout.mask("angle", *_NUISANCE) | layout.mask("length")
        problems = (
            replace(best.problem, layout=layout, shape=GaussianBeam(in_sine)) for in_sine in (True, False)
        )
        return min(
            (best_of(problem, start, free, tolerance=0.1) for problem in problems), key=lambda s: s.cost
        )

    @property
    def lead_over_gaussian(self) -> float:
        best, gaussian = self.best, self.gaussian
        lead = self._evidence(best, gaussian)
        misses = sorted(abs(unexplained(solution)) for solution in (best, gaussian))
        # A room can favour either by chance, unless the one misses far more than the other.
        if self.referee.sees_room(best if lead > 0 else gaussian) and misses[1] < _DECISIVE * misses[0]:
            return self.referee.lead(best, gaussian)
        return lead

    def _evidence(self, winner: Solution, loser: Solution) -> float:
        return 2 * (loser.cost - winner.cost) * self._trust(winner)

    def _trust(self, solution: Solution) -> float:
        """What a difference in likelihood is worth after a misfit, or a noise estimated from few readings."""
        if self.readings.sigma is None:
            return max(solution.degrees_of_freedom - 2, 0) / int(solution.problem.used.sum())
        return 1 / assess(solution).dispersion

    def ranking(self) -> tuple[Rival, ...]:
        """Every model, the best first."""
        if not self.enough or self.quick:
            return ()
        departures = [effect for effect in self.found if effect.aperture]
        theory = self._plain if self.no_cell else self.best
        theory = without(theory, departures, self._plain) if departures else theory
        if self.no_cell:
            theory = best_of(
                replace(self.best.problem, layout=self.layout, shape=theory.problem.shape),
                theory.x,
                theory.free,
            )
        asked = [effect.name for effect in self.asked]
        entries = {
            "isotropic": (self.isotropic, -BEAM_EVIDENCE),
            "Gaussian beam": (self.gaussian, 0.0),
            self._named(asked): (theory, 0.0),
            self.name: (self.best, sum(price(effect, theory) for effect in departures)),
        }
        if "plane wave" not in entries:
            problem = replace(theory.problem, shape=PlaneWave(self.layout.segments))
            free = theory.free & ~self.layout.mask(*(kind for e in self.asked for kind in e.kinds))
            entries["plane wave"] = best_of(problem, theory.optima, free), 0.0
        trial = (
            self._trial
            if theory is self._plain or departures == self.found != []
            else Trial(theory, None, self.referee)
        )
        scored = {
            name: (self._evidence(self.best, fitted) + paid, int(fitted.free.sum()))
            for name, (fitted, paid) in entries.items()
        }
        for effect in (NEAR_FIELD, TAPER, REFLECTION):
            if trial.allows(effect) and (name := self._named([*asked, effect.name])) not in scored:
                scored[name] = self._score(trial, effect)
        if self.room and self.referee.tolerance_db is not None:
            scored = self._allowing_for_room(scored, self.room)
        least = min(score for score, _ in scored.values())
        rivals = (Rival(name, score - least, count) for name, (score, count) in scored.items())
        return tuple(sorted(rivals, key=lambda rival: rival.score))

    def _allowing_for_room(
        self, scored: dict[str, tuple[float, int]], room: RoomFit
    ) -> dict[str, tuple[float, int]]:
        """A rival that fits only the room better is level with the reported model, not ahead of it."""
        own, angle = scored[self.name][0], self.layout.index("angle")
        widened = (
            room.covariance[angle, angle] / room.plain_covariance[angle, angle]
            if self.best.free[angle]
            else 1.0
        )
        widened = max(widened / assess(self.best).dispersion, 1.0) if assess(self.best).failed else 1.0
        ordered = {self.name: scored[self.name]} | scored
        return {name: (max((score - own) / widened, 0.0), count) for name, (score, count) in ordered.items()}

    def _score(self, trial: Trial, effect: Effect) -> tuple[float, int]:
        """And the number of free parameters. An effect that cannot win is scored by what is foreseen."""
        theory, paid = trial.solution, price(effect, trial.solution)
        if trial.may_win(effect):
            fitted = trial.fit(effect)
            return self._evidence(self.best, fitted) + paid, int(fitted.free.sum())
        free = theory.free | self.layout.mask(*trial.kinds(effect))
        return self._evidence(self.best, theory) + paid - trial.foreseen(effect), int(free.sum())


def _isotropic(solution: Solution) -> Solution:
    """The best constant level, with the solution's noise law."""
    problem = replace(solution.problem, layout=solution.problem.layout.for_any_beam(), shape=Isotropic())
    readings, layout = problem.readings, problem.layout
    groups = [readings.amplitude[problem.used & (readings.sweep == n)] for n in range(readings.sweeps)]
    level, scatter = np.array([(group.mean(), group.std()) if group.size else (0, 1) for group in groups]).T
    free = solution.free & layout.mask("amplitude", "noise")
    start = layout.changed(solution.x, amplitude=level + 1e-9, background=0, gain_noise=0, gain_drift=0)
    start = np.where(free & layout.mask("noise"), layout.changed(start, noise=np.log(scatter + 1e-9)), start)
    return best_of(problem, start, free, tolerance=0.1)


def _costs(solution: Solution) -> Floats:
    """The cost of each sweep."""
    problem = solution.problem
    return np.asarray(np.bincount(problem.readings.sweep, np.where(problem.used, solution.costs(), 0)))

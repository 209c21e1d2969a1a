"""Model selection: adds effects such as near field, taper or drift where they are significant."""

import cmath
import functools
import math
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labctl.analysis.fitting.inference.referee import Referee
from labctl.analysis.fitting.model.aperture_shape import MOST_SEGMENTS, MOST_WAVELENGTHS, Aperture
from labctl.analysis.fitting.model.noise import Rice
from labctl.analysis.fitting.model.problem import Problem, Solution
from labctl.analysis.fitting.solver.full_theory import corrected
from labctl.analysis.fitting.solver.goodness import assess
from labctl.analysis.fitting.solver.optimise import best_of
from labctl.analysis.fitting.solver.screening import Echo, Screen
from labctl.analysis.fitting.solver.solve import defocused_starts, settle_outliers
from labctl.analysis.theory.arrays import Floats
from labctl.analysis.theory.receiver import Receiver


class Effect(NamedTuple):
    """An optional model term. `price` is its threshold in 2 log L, which chance passes once in 500 to 1000.

    An effect of the `aperture` departs from the theory. The others belong to the instruments.
    """

    name: str
    kinds: tuple[str, ...]
    price: float
    aperture: bool


NEAR_FIELD = Effect("near field", ("lo_distance",), 10, True)
NEAR_SIGNAL = Effect("near signal horn", ("signal_distance",), 13, True)  # dearer, as the LO is mostly nearer
TAPER = Effect("tapered", ("taper_tilt", "taper_bow"), 13, True)
REFLECTION = Effect(
    "one reflection", ("reflection_ratio", "reflection_phase", "reflection_angle", "lo_exponent"), 25, True
)
DRIFT = Effect("gain drift", ("gain_drift",), 10, False)
RAIL_ZERO = Effect("rail zero", ("rail_zero",), 13, False)  # dearer, as it loosens the angle tenfold
BACKGROUND = Effect("background", ("background",), 8, False)
GAIN_NOISE = Effect("gain noise", ("gain_noise",), 8, False)
EFFECTS = (NEAR_FIELD, NEAR_SIGNAL, TAPER, REFLECTION, DRIFT, RAIL_ZERO, BACKGROUND, GAIN_NOISE)

EQUALLY_GOOD = 9.0  # twice the log likelihood within which another answer cannot be ruled out
_MOST_ROUNDS = 4
_OVER_THE_ROOM = 6.0  # twice the log of the odds by which a departure must beat a room that mimics it
_SHARE_OF_MISFIT = 0.4  # an effect that foresees less of it is not what the room mimics
_ANGLES_PER_PARAMETER = 3
_EDGE_PHASES = (0.8, 2.0, 4.5)  # rad of defocus at the aperture's end, to start from


class RunnerUp(NamedTuple):
    """An effect that explains the readings nearly as well as `winner`, and how it would move the optimum."""

    effect: Effect
    winner: Effect
    behind: float
    shift: Floats


def add_effects(first: "Trial") -> tuple[Solution, list[Effect], list[RunnerUp]]:
    """Add the effect that most exceeds its threshold, until none does. Drop those that become redundant.

    Where the fit stays poor, any effect gains a little, so only those that gain much are kept.
    """
    plain, referee, close = first.solution, first.referee, list[RunnerUp]()
    solution, added = sure = plain, list[Effect]()
    for _ in range(_MOST_ROUNDS):
        trial = first if solution is plain else Trial(solution, first.bench, referee, search=False)
        fits = [
            (effect, trial.fit(effect))
            for effect in EFFECTS
            if trial.allows(effect) and trial.may_win(effect)
        ]
        fits = [(effect, fitted) for effect, fitted in fits if trial.is_sound(effect, fitted, added)]
        profits = [gain(solution, fitted) - price(effect, solution) for effect, fitted in fits]
        if max(profits, default=0) <= 0:
            break
        effect, fitted = fits[int(np.argmax(profits))]
        close += [
            RunnerUp(other, effect, max(profits) - profit, rival.x - fitted.x)
            for (other, rival), profit in zip(fits, profits, strict=True)
            if other is not effect and other.aperture and profit > max(0, max(profits) - EQUALLY_GOOD)
        ]
        solution = settle_outliers(fitted)
        added = [*added, effect]
        # The new effect may itself have served only an outlier that is now set aside.
        for doubted in added[: -1 if solution is fitted else None]:
            simpler = without(solution, [doubted], plain)
            if gain(simpler, solution) < price(doubted, solution):
                solution = simpler
                added.remove(doubted)
        goodness = assess(solution)
        if max(profits) > solution.problem.used.sum() / 2 or not referee.misfit(solution):
            sure = solution, list(added)
        elif (
            goodness.dispersion > 3 or goodness.correlation > 0.6
        ):  # beyond what weaker effects could explain
            break
    solution, added = sure
    return solution, added, [r for r in close if r.winner in added and r.effect not in added]


def departure_power(effect: Effect, solution: Solution) -> float:
    """The variance of the field along the cell that an effect stands for, as a share of its power."""
    if effect is REFLECTION:
        return solution.coordinate("reflection_ratio") ** 2
    if effect is TAPER:
        return solution.coordinate("taper_tilt") ** 2 / 12 + solution.coordinate("taper_bow") ** 2 * 4 / 45
    defocus = solution.coordinate("lo_distance") - solution.coordinate("signal_distance")
    slant = 1 - solution.coordinate("angle") ** 2
    return (math.pi / 4 * defocus * slant * solution.aperture**2) ** 2 * 4 / 45


def without(solution: Solution, effects: Collection[Effect], plain: Solution) -> Solution:
    """Refits with these effects back at their values in `plain`."""
    problem, layout, shape = solution.problem, solution.problem.layout, solution.problem.shape
    gone = layout.mask(*(kind for effect in effects for kind in effect.kinds))
    if isinstance(shape, Aperture):
        if NEAR_FIELD in effects or NEAR_SIGNAL in effects:
            before = plain.problem.shape
            shape = replace(shape, corrections=before.corrections if isinstance(before, Aperture) else ())
        problem = replace(problem, shape=replace(shape, reflection=None) if REFLECTION in effects else shape)
    starts = np.where(gone, plain.x, solution.optima)
    moved = layout.mask("angle", "length", "pitch", "amplitude")
    return best_of(problem, np.vstack([starts, np.where(moved, plain.x, starts[0])]), solution.free & ~gone)


def price(effect: Effect, solution: Solution) -> float:
    """Return the effect's threshold in 2 log L. It is higher where each sweep adds parameters of its own."""
    further = solution.problem.layout.mask(*effect.kinds).sum() - len(effect.kinds)
    return float(effect.price + 3 * max(further, 0))


def gain(simple: Solution, rich: Solution) -> float:
    """Return the likelihood-ratio statistic of `rich` over `simple`, corrected for overdispersion."""
    few = rich.degrees_of_freedom / rich.problem.used.sum() if rich.problem.readings.sigma is None else 1
    return float(2 * (simple.cost - rich.cost) * few / assess(rich).dispersion)


class Trial:
    """Tries effects on top of one solution. `bench` tells how the atoms respond to a near horn."""

    def __init__(
        self, solution: Solution, bench: Receiver | None, referee: Referee, *, search: bool = True
    ) -> None:
        self.bench, self.referee, self.search = bench, referee, search
        self.solution, self.layout = solution, solution.problem.layout
        self.screen = Screen(solution)
        self._curvature_per_radian = 4 / (math.pi * max(solution.aperture, 1.0) ** 2)
        self.foreseen, self.fit = functools.cache(self._foreseen), functools.cache(self._fit)

    def allows(self, effect: Effect) -> bool:
        solution, problem = self.solution, self.solution.problem
        new = self.layout.mask(*effect.kinds) & ~solution.free
        if not new[self.layout.slots[effect.kinds[0]]].any():
            return False
        if problem.readings.distinct.sum() < _ANGLES_PER_PARAMETER * (solution.free | new).sum():
            return False
        if effect is GAIN_NOISE:  # it would add to the floor of averaged readings
            single = isinstance(problem.law, Rice) and np.all(problem.law.averages <= 1)
            return bool(single and problem.readings.sigma is None)
        small = self.layout.segments <= MOST_SEGMENTS and solution.coordinate("length") <= MOST_WAVELENGTHS**2
        return small or not effect.aperture

    def kinds(self, effect: Effect) -> tuple[str, ...]:
        return _kinds_of(self.screen.echoes[0]) if effect is REFLECTION else effect.kinds

    def may_win(self, effect: Effect) -> bool:
        """Whether a fit is worth its time. What a score test foresees is no guide after a misfit."""
        solution = self.solution
        if self.referee.suspects(solution) or not solution.problem.used.all():
            return True
        least = 0.6 * price(effect, solution)
        if self.referee.sees_room(solution):
            residuals = solution.residuals()[solution.problem.used]
            least = max(least, _SHARE_OF_MISFIT * float(residuals[1:] @ residuals[:-1]))
        if self.foreseen(effect) <= least:
            return False
        return not (
            effect is REFLECTION
            and self.referee.tolerates(4 * abs(self.screen.echoes[0].weight) ** 2, solution)
        )

    def is_sound(self, effect: Effect, fitted: Solution, added: list[Effect]) -> bool:
        """Whether the effect does more than hide a misfit, or stand in for the room."""
        solution, referee = self.solution, self.referee
        if gain(solution, fitted) <= price(effect, solution):
            return False
        if effect is GAIN_NOISE:  # noise is random, so it cannot explain residuals that are not
            return not assess(fitted).structured
        # The zero shows so faintly that any other flaw would pull it, and the angle with it, by degrees.
        if effect is RAIL_ZERO and (assess(fitted).failed or any(other.aperture for other in added)):
            return False
        if effect.aperture and referee.tolerates(
            max(departure_power(effect, s) for s in (fitted, solution)), solution
        ):
            return False
        if referee.tolerance_db is None:
            return True
        if effect is RAIL_ZERO and not assess(solution).failed:  # there is no misfit for it to explain
            return False
        if effect is REFLECTION and not referee.misfit(solution):
            if referee.room(solution).glass:  # the tube's ends reflect
                return False
            # Weak paths can pass for one strong path that the beam nearly cancels, with a loose ratio.
            index, room = self.layout.index("reflection_ratio"), referee.room(fitted)
            least = max(abs(room.x[index]) - 2 * math.sqrt(room.covariance[index, index]), 0)
            if referee.tolerates(least**2, solution):
                return False
        return referee.lead(fitted, solution) > _OVER_THE_ROOM * (effect.aperture or effect is RAIL_ZERO)

    def _foreseen(self, effect: Effect) -> float:
        solution, layout = self.solution, self.layout
        if not effect.aperture:
            return self.screen.of_nuisance(effect.kinds[0])
        if effect is REFLECTION:
            return 0.85 * self.screen.echoes[0].gain  # the scan has a degree of freedom more than the fit
        step = 0.3 * self._curvature_per_radian if effect is not TAPER else 0.2
        trials = np.array(
            [layout.changed(solution.x, **{k: solution.coordinate(k) + step}) for k in effect.kinds]
        )
        plane = not isinstance(solution.problem.shape, Aperture)
        return self.screen.of_steps(trials, one_sided=plane and effect is not TAPER)

    def _fit(self, effect: Effect) -> Solution:
        solution, layout, x = self.solution, self.layout, self.solution.x
        problem, free = solution.problem, solution.free | layout.mask(*effect.kinds)
        if effect is BACKGROUND:
            return self._fit_background()
        if effect is GAIN_NOISE:
            noise = x[layout.slots["noise"]]
            starts = [x, layout.changed(x, gain_noise=4 * math.exp(2 * noise.max()), noise=noise - 1.5)]
            return best_of(problem, np.array(starts), free)
        if not effect.aperture:
            return best_of(problem, solution.optima, free)
        problem = replace(problem, shape=self.screen.aperture)
        if effect is REFLECTION:
            return self._fit_reflection(problem)
        if effect is TAPER:
            tapers = [(0.7, 0.0), (2.0, -1.0)] + [(-0.7, 0.0)] * isinstance(solution.problem.shape, Aperture)
            starts = [layout.changed(x, taper_tilt=tilt, taper_bow=bow) for tilt, bow in tapers]
            return self._refined(problem, starts, effect)
        fitted = self._refined(problem, self._near_starts(effect.kinds[0]), effect)
        if self.bench is None or fitted.cost > solution.cost - effect.price / 2:
            return fitted
        return min(fitted, corrected(fitted, self.bench), key=lambda found: found.cost)

    def _refined(self, problem: Problem, starts: list[Floats], effect: Effect) -> Solution:
        free = self.solution.free | self.layout.mask(*effect.kinds)
        tolerance = 0.01 * assess(self.solution).dispersion
        fitted = best_of(problem, np.array(starts), free, steps=30, tolerance=tolerance)
        if fitted.cost < self.solution.cost - effect.price / 2:  # worth adding, so worth the last digits
            return best_of(problem, fitted.optima, free)
        return fitted

    def _near_starts(self, kind: str) -> list[Floats]:
        layout, x, now = self.layout, self.solution.x, self.solution.coordinate(kind)
        failed = assess(self.solution).failed
        phases = np.array(_EDGE_PHASES if failed else _EDGE_PHASES[:1])
        curvatures = now + self._curvature_per_radian * np.concatenate([phases, -phases])
        starts = [layout.changed(x, **{kind: curvature}) for curvature in curvatures[curvatures > 0]]
        if failed and self.search:
            for start in self._defocused:
                other = self.solution.coordinate(
                    "signal_distance" if kind == "lo_distance" else "lo_distance"
                )
                both = {"lo_distance": other, "signal_distance": other}
                starts.append(
                    layout.changed(start, **{**both, kind: other + start[layout.index("lo_distance")]})
                )
        return starts

    @functools.cached_property
    def _defocused(self) -> Floats:
        return defocused_starts(self.solution, self.screen.aperture)

    def _fit_reflection(self, problem: Problem) -> Solution:
        layout, echoes, fits = self.layout, self.screen.echoes, []
        for echo in (echo for echo in echoes if echo.gain >= 0.6 * echoes[0].gain or echo is echoes[0]):
            ratio, phase = cmath.polar(echo.weight)
            start = layout.changed(
                self.solution.x,
                reflection_ratio=min(max(ratio, 1e-4), 0.5),
                reflection_phase=phase,
                reflection_angle=echo.sine,
                lo_exponent=echo.exponent,
            )
            effect = REFLECTION._replace(kinds=_kinds_of(echo))
            shape = replace(self.screen.aperture, reflection=echo.kind)
            fits.append(self._refined(replace(problem, shape=shape), [start], effect))
        return min(fits, key=lambda fitted: fitted.cost + fitted.free.sum())

    def _fit_background(self) -> Solution:
        solution, layout, problem = self.solution, self.layout, self.solution.problem
        readings, free = problem.readings, solution.free | layout.mask("background")
        low = float(np.quantile(readings.amplitude, 0.2))
        raised = layout.changed(solution.x, background=low**2)
        raised -= 1.0 * (free & layout.mask("noise"))
        fitted = best_of(problem, np.vstack([solution.optima, raised]), free)
        law = problem.law
        if readings.averages is not None or not isinstance(law, Rice) or law.averages != 1:
            return fitted
        # The floor may be that of captures averaged in power, which also scatter less in the nulls.
        averaged, captures = fitted, 1.0
        for share in (0.4, 1.0):
            _, _, log_noise, _ = averaged.problem.predict(averaged.x[None])
            background = averaged.x[layout.slots["background"]]
            captures += share * float(background.min()) / (2 * math.exp(2 * log_noise.mean()))
            if not 1.2 < captures < 1e4:
                return fitted
            start = layout.changed(averaged.x, background=(1 - share) * background)
            averaged = best_of(replace(problem, law=replace(law, averages=captures)), start, free)
        return averaged if averaged.cost < fitted.cost else fitted


def _kinds_of(echo: Echo) -> tuple[str, ...]:
    idle = {"signal": "lo_exponent", "mirror": "reflection_angle", "lo": None}[echo.kind]
    return tuple(kind for kind in REFLECTION.kinds if kind != idle)

"""Decides whether a fit's residuals are more than noise and a tolerable room, and compares fits likewise."""

import functools

from labctl.analysis.fitting.model.problem import Solution
from labctl.analysis.fitting.room.room_fit import fit_room
from labctl.analysis.fitting.room.surroundings import Surroundings
from labctl.analysis.fitting.solver.goodness import assess

_DOUBTFUL = 0.5  # the chance that the room is within the tolerance
_BEYOND_STRAYS_DB = 6.0
_BEYOND_WANDER_DB = -26.0  # 5 % rms


class Referee:
    """Without a tolerance, only noise may part the readings from a model."""

    def __init__(self, surroundings: Surroundings) -> None:
        self.tolerance_db = surroundings.tolerance_db
        self.room = functools.cache(functools.partial(fit_room, surroundings=surroundings))

    def sees_room(self, solution: Solution) -> bool:
        """Whether a comparison with this fit must allow for the room."""
        return self.tolerance_db is not None and assess(solution).failed

    def misfit(self, solution: Solution) -> bool:
        if not assess(solution).failed:
            return False
        return self.tolerance_db is None or self.room(solution).exceeds(self.tolerance_db)

    def suspects(self, solution: Solution) -> bool:
        """Whether a misfit is likely enough for every explanation to be tried."""
        if self.misfit(solution):
            return True
        if self.tolerance_db is None or not assess(solution).failed:
            return False
        return self.room(solution).chance_within(self.tolerance_db) < _DOUBTFUL

    def unlike_a_room(self, solution: Solution) -> bool:
        """Whether a tolerated misfit is far more than its stray paths and a usual wander would leave."""
        if not self.sees_room(solution):
            return False
        room = self.room(solution)
        usual = max(room.stray_paths.db + _BEYOND_STRAYS_DB, _BEYOND_WANDER_DB)
        return not room.departure.is_limit and room.departure.db > usual

    def tolerates(self, power: float, solution: Solution) -> bool:
        """Whether the room and the glass may have a flaw with this share of the field's power."""
        return self.tolerance_db is not None and power < self.room(solution).allowed(self.tolerance_db)

    def lead(self, winner: Solution, loser: Solution) -> float:
        """Twice the log of the odds between two models, each in the room that it needs."""
        return 2 * (self.room(winner).evidence - self.room(loser).evidence)

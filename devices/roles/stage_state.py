"""What a rail reads from its controller, and how long a move takes."""

import math
from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class StageState:
    """A motion controller's status, as a rail's `_read_stage` hook returns it.

    Parameters
    ----------
    position : float
        In degrees of the stage, before gear ratio and zero offset.
    moving, homed : bool
        Whether the stage moves, and whether it has found its reference mark.
    fault : str
        The controller's fault and what to do about it; empty if there is none.
    read_between : tuple of float, optional
        The times on the bench's clock, in s, between which the position was read. Give them if the status
        takes several queries.

    Examples
    --------
    >>> labctl.devices.StageState(12.5, moving=False, homed=True).position
    12.5
    """

    position: float  # degrees of the stage, before gear and offset
    moving: bool
    homed: bool
    fault: str = ""
    read_between: tuple[float, float] | None = None  # on the clock, if the state took several exchanges


class Fix(NamedTuple):
    """A position fix: one reading of a rail's angle, in degrees, with its time."""

    time: float  # on the clock, the middle of the exchange that read the position
    uncertainty: float  # half that exchange, s
    angle: float
    moving: bool


def travel_seconds(distance: float, speed: float, acceleration: float) -> float:
    if distance * acceleration < speed**2:  # too short to reach its speed
        return 2 * math.sqrt(distance / acceleration)
    return distance / speed + speed / acceleration


def fault_in(state: StageState) -> str:
    if state.fault:
        return state.fault
    if not state.homed:
        return "is not homed, so its position means nothing. Clear its path and run `labctl home`."
    return ""

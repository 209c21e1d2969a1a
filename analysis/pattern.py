"""A measured pattern: what readers and runs hand to the fit."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Quantity = Literal["amplitude", "power", "db"]


@dataclass(frozen=True, eq=False)
class Pattern:
    """Readings against angle, in the order in which they were taken. Angles may repeat.

    A reading that averages several captures is their mean in power: an amplitude is then the root of the
    mean square, and `sigma` is the noise of one quadrature divided by the root of `averages`.
    """

    angle_deg: NDArray[np.float64]
    value: NDArray[np.float64]
    quantity: Quantity = "amplitude"
    unit: str = ""  # of `value`: "V", "W", "dB", "dBm", or empty when unknown
    sigma: NDArray[np.float64] | None = None  # standard error of each value, in its unit
    averages: int | None = None  # captures behind each reading, when known
    flagged: NDArray[np.bool_] | None = None  # clipped or otherwise bad: left out of fits, and counted
    swept: Literal["lo", "signal"] = "lo"
    source: str = ""  # the file or run, for titles and messages
    simulated: bool = False
    assumptions: tuple[str, ...] = ()  # what a reader had to assume, in sentences for the user

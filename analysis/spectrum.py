"""`Spectrum`: the probe's light against one laser's detuning, at one RF level."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class RfLevel(NamedTuple):
    """`amplitude` is in sqrt(mW) for a level in dBm, and in V/m for a field; 0 is off and NaN not known."""

    amplitude: float
    label: str
    dbm: float | None = None

    @classmethod
    def of_dbm(cls, dbm: float) -> "RfLevel":
        return cls(10 ** (dbm / 20), f"{dbm:g} dBm", dbm)

    @property
    def on(self) -> bool:
        return self.amplitude != 0


RF_OFF, UNKNOWN_LEVEL = RfLevel(0.0, "RF off"), RfLevel(math.nan, "")


@dataclass(frozen=True, eq=False)
class Spectrum:
    source: str
    detuning: NDArray[np.float64]  # Hz of the scanned light, rising, from any zero
    light: NDArray[np.float64]
    level: RfLevel = UNKNOWN_LEVEL
    unit: str = ""  # "transmission", "V", "W", "A", or empty for any other scale of the light
    laser: str = ""  # "probe" or "coupling", where the source says which was scanned
    noise: float | None = None  # of one point, where it was measured

    @property
    def label(self) -> str:
        return self.level.label or self.source

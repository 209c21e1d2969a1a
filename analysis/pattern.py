"""`Pattern`, the readings against angle that a fit takes as input."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from labctl.analysis.errors import InputError

Quantity = Literal["amplitude", "power", "db"]


@dataclass(frozen=True, eq=False)
class Pattern:
    """Readings against angle, in the order in which they were taken, for `labctl.fit`.

    Lists and arrays of any real type are stored as float64 arrays. Fits leave out NaN and masked entries.

    Parameters
    ----------
    angle_deg : array_like
        The swept horn's angle at each reading, in degrees. Angles may repeat.
    value : array_like
        The readings, in `unit`.
    quantity : {"amplitude", "power", "db"}, default "amplitude"
        What the readings are.
    unit : str, optional
        "V", "W", "dB" or "dBm"; empty when unknown.
    sigma : array_like, optional
        The standard error of each reading, in `unit`. Without it the fit estimates the noise.
    averages : int, optional
        The number of captures averaged into each reading.
    flagged : array_like of bool, optional
        True for clipped or otherwise bad readings. Fits leave them out and count them.
    swept : {"lo", "signal"}, default "lo"
        Which horn moved.
    source : str, optional
        The name of the file or run, for titles and messages.
    simulated : bool, default False
        Marks results and figures as simulated.
    assumptions : tuple of str, optional
        What was assumed in reading the data. The fit prints these as notes.

    Notes
    -----
    Several captures are averaged in power. An amplitude is then their root mean square, and `sigma` is the
    noise of one quadrature divided by the square root of `averages`.

    Examples
    --------
    A 16 cm cell at 6.9458 GHz is 3.707 wavelengths long. The signal arrives from 10 degrees.

    >>> import numpy as np
    >>> angles = np.linspace(-40, 60, 51)
    >>> offset = np.sin(np.radians(angles)) - np.sin(np.radians(10))
    >>> noise = np.random.default_rng(1).normal(0, 0.002, angles.size)
    >>> pattern = labctl.Pattern(angles, abs(np.sinc(3.707 * offset) + noise), unit="V")
    >>> result = labctl.fit(pattern, frequency=6.9458e9)
    >>> round(result.parameters["signal_angle_deg"].value), round(result.parameters["length_m"].value, 2)
    (10, 0.16)
    """

    angle_deg: NDArray[np.float64]
    value: NDArray[np.float64]
    quantity: Quantity = "amplitude"
    unit: str = ""
    sigma: NDArray[np.float64] | None = None
    averages: int | None = None
    flagged: NDArray[np.bool_] | None = None
    swept: Literal["lo", "signal"] = "lo"
    source: str = ""
    simulated: bool = False
    assumptions: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in ("angle_deg", "value", "sigma"):
            if (column := getattr(self, name)) is not None:
                object.__setattr__(self, name, _as_floats(name, column))
        if self.flagged is not None:
            object.__setattr__(self, "flagged", np.asarray(self.flagged, dtype=bool))


def _as_floats(name: str, column: ArrayLike) -> NDArray[np.float64]:
    """Convert a column to float64. A masked entry becomes NaN, so that fits leave it out."""
    try:
        if not np.iscomplexobj(column):
            mask = column.mask if isinstance(column, np.ma.MaskedArray) else None
            values = np.asarray(column, dtype=np.float64)
            return values if mask is None else np.where(mask, np.nan, values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: not a list of numbers ({error}). Give numbers without units.") from error
    raise InputError(f"{name}: the numbers are complex. Give real ones, such as their magnitudes.")

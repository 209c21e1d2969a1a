"""Array type aliases, and validation of numeric arguments."""

import contextlib

import numpy as np
from numpy.typing import ArrayLike, NDArray

from labctl.analysis.errors import InputError

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]


def checked(name: str, values: ArrayLike, *, least: float = -np.inf, above: float = -np.inf) -> Floats:
    """`values` as floats, all finite and in range."""
    array = np.asarray(values, dtype=float)
    bad = ~(np.isfinite(array) & (array >= least) & (array > above))
    if bad.any():
        bound = (
            f" above {above:g}" if above > -np.inf else f" of {least:g} or more" if least > -np.inf else ""
        )
        raise InputError(f"{name}: {array[bad].flat[0]:g} is out of range. Give a finite value{bound}.")
    return array


def as_float(name: str, value: ArrayLike) -> float:
    """One number as a Python float. A float32 would lower the precision of everything computed from it."""
    array = np.asarray(value)
    if array.ndim == 0 and array.dtype.kind in "biufO":
        with contextlib.suppress(TypeError, ValueError):
            return float(array.item())
    raise InputError(f"{name}: {value!r} is not a real number. Give one number, without a unit.")

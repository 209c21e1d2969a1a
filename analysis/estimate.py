"""A value with its standard uncertainty."""

import dataclasses
import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Estimate:
    """A value and its one-sigma uncertainty. What is unknown is None."""

    value: float | None
    sigma: float | None = None

    def to_dict(self) -> dict[str, float | None]:
        """Return the estimate as plain values for JSON.

        Returns
        -------
        dict
            `value` and `sigma`, in the estimate's unit.

        Examples
        --------
        >>> from labctl.analysis.estimate import Estimate
        >>> Estimate(0.16, 0.001).to_dict()
        {'value': 0.16, 'sigma': 0.001}
        """
        return {"value": self.value, "sigma": self.sigma}

    def scaled(self, factor: float) -> "Estimate":
        """The same estimate in another unit."""
        return Estimate(
            None if self.value is None else self.value * factor,
            None if self.sigma is None else self.sigma * abs(factor),
        )

    def __str__(self) -> str:
        if self.value is None:
            return "not determined"
        if not self.sigma or not math.isfinite(self.sigma):
            return f"{self.value:.6g}"
        decimals = max(0, 1 - math.floor(math.log10(self.sigma)))  # two digits of sigma
        return f"{self.value:.{decimals}f} +/- {self.sigma:.{decimals}f}"


@dataclass(frozen=True, eq=False)
class FittedEstimate(Estimate):
    """A fitted parameter. `sigma_noise` is the part of `sigma` that comes from noise alone."""

    sigma_noise: float | None = None

    def __eq__(self, other: object) -> bool:
        """It equals a plain `Estimate` of the same value and sigma."""
        return isinstance(other, Estimate) and (self.value, self.sigma) == (other.value, other.sigma)

    __hash__ = Estimate.__hash__

    def scaled(self, factor: float) -> "FittedEstimate":
        """The same estimate in another unit."""
        plain, noise = super().scaled(factor), self.sigma_noise
        return FittedEstimate(plain.value, plain.sigma, None if noise is None else noise * abs(factor))

    def to_dict(self) -> dict[str, float | None]:
        """Return `value`, `sigma` and `sigma_noise` as plain values for JSON."""
        return dataclasses.asdict(self)

"""Monte Carlo study of how random differences between segments change the gain and the sidelobes."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labctl.analysis.errors import InputError
from labctl.analysis.theory.arrays import Floats, checked
from labctl.analysis.theory.receiver import Cell, Receiver
from labctl.analysis.theory.response.aperture import beat_amplitude
from labctl.analysis.theory.response.lobes import find_lobes
from labctl.analysis.theory.response.sensitivity import decibels, snr

# The vapor pressure of caesium and of rubidium goes as exp(-this / T), to about 6 % in the exponent.
_EVAPORATION_TEMPERATURE = 9200.0  # K
_PERCENTILES = (5, 50, 95)


@dataclass(frozen=True)
class Spread:
    """Standard deviations from one segment to the next."""

    length: float = 0.0  # m
    position: float = 0.0  # m
    density: float = 0.0  # as a fraction
    temperature: float = 0.0  # K; it acts through the vapor pressure

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            checked(f"The spread in {name}", value, least=0)


@dataclass(frozen=True, eq=False)
class Tolerance:
    """One value a trial, in dB. Sidelobes are empty where the even cell has none."""

    gain_change_db: Floats  # of the SNR on the beam
    sidelobe_db: Floats  # the highest
    nominal_sidelobe_db: float | None

    def to_dict(self) -> dict[str, Any]:
        def summary(values: Floats) -> dict[str, float] | None:
            if not values.size:
                return None
            levels = np.percentile(values, _PERCENTILES, method="nearest").tolist()
            return {f"p{share}": level for share, level in zip(_PERCENTILES, levels, strict=True)}

        return {
            "trials": self.gain_change_db.size,
            "gain_change_db": summary(self.gain_change_db),
            "sidelobe_db": summary(self.sidelobe_db),
            "nominal_sidelobe_db": self.nominal_sidelobe_db,
        }


def tolerance_study(receiver: Receiver, spread: Spread, trials: int = 200, seed: int = 0) -> Tolerance:
    """Draws `trials` cells around the receiver's own, with its horns where they are."""
    if receiver.cell.segments == 1:
        raise InputError("A spread between segments needs two or more. Set cell.segments.")
    checked("trials", trials, least=1)
    checked("seed", seed, least=0)
    nominal, random = receiver.aligned(), np.random.default_rng(seed)
    reference = snr(nominal)
    if not reference:
        raise InputError("This cell gives no beat to compare with. Run `labctl predict` to see why.")
    drawn = [replace(nominal, cell=_draw(nominal.cell, spread, random)) for _ in range(trials)]
    sidelobe = _sidelobe_db(nominal)
    levels = [] if sidelobe is None else [_sidelobe_db(each) for each in drawn]
    return Tolerance(
        gain_change_db=decibels([snr(each) / reference for each in drawn]),
        sidelobe_db=np.array([-math.inf if level is None else level for level in levels]),
        nominal_sidelobe_db=sidelobe,
    )


def _draw(cell: Cell, spread: Spread, random: np.random.Generator) -> Cell:
    length, position, density, temperature = random.standard_normal((4, cell.segments))
    lengths = cell.segment_lengths() + spread.length * length
    centres = cell.centres() + spread.position * position
    temperatures = np.array(cell.temperatures or cell.temperature) + np.zeros(cell.segments)
    warmed = temperatures + spread.temperature * temperature
    if (lengths <= 0).any() or (np.diff(centres) < (lengths[1:] + lengths[:-1]) / 2 - 1e-12).any():
        raise InputError("With that spread segments vanish or overlap. Reduce the spread, or widen cell.gap.")
    growth = np.exp(spread.density * density - spread.density**2 / 2)  # log-normal with a mean of 1
    if spread.temperature:
        if min(warmed.min(), temperatures.min()) < 100:
            raise InputError("Below 100 K there is no vapor. Raise cell.temperature, or reduce its spread.")
        growth *= temperatures / warmed * np.exp(_EVAPORATION_TEMPERATURE * (1 / temperatures - 1 / warmed))
    densities = np.array(cell.densities or cell.density) * growth
    packed = replace(
        cell, length=float(lengths.sum()), lengths=tuple(lengths), offsets=(), densities=tuple(densities)
    )
    return replace(packed, offsets=tuple(centres - packed.centres()))


def _sidelobe_db(receiver: Receiver) -> float | None:
    if not beat_amplitude(receiver):
        return None
    lobes = find_lobes(
        receiver, lambda angles: beat_amplitude(receiver, signal_angle=angles), receiver.lo.angle
    )
    return None if lobes.highest_sidelobe is None else 2 * float(decibels(lobes.highest_sidelobe))

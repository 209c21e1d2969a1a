"""What is known of a bench's room beforehand, and how likely each level of its flaws is."""

import math
from dataclasses import dataclass

import numpy as np

from labctl.analysis.theory.arrays import Floats

DEFAULT_TOLERANCE_DB = -20.0
STEP_DB = 3.0
STRAY_LEVELS_DB = np.arange(-110.0, 8.0, STEP_DB)
WANDERS = np.array([0.0, *(0.08 / 2.0 ** np.arange(8))[::-1]])  # rms, as a share of the gain
JITTERS = np.radians([0.0, *(0.4 / 2.0 ** np.arange(10))[::-1]])  # rms
_STATED_WITHIN_DB = 3.0
_TRUST_IN_STATED = 0.98  # the rest lets clear readings overrule the bench file
_HORNS_UNLIKE = 0.05  # of benches on which only the LO has strong stray paths
_SHARE_WITHOUT = 0.25  # of benches on which a flaw is too small to matter at any SNR


@dataclass(frozen=True)
class Surroundings:
    """None stands for a level that is not stated."""

    stray_paths_db: float | None = None
    gain_wander: float | None = None
    angle_jitter: float | None = None  # rad
    glass: tuple[float, float] | None = None  # the tube's diameter and wall, m
    tolerance_db: float | None = DEFAULT_TOLERANCE_DB  # None: any departure counts against the theory

    def stray_prior(self) -> Floats:
        """The probability of no stray path, and then of each of `STRAY_LEVELS_DB`.

        Most benches lie between a bare table and some absorber, at -15 to -30 dB. Chambers reach -50 dB.
        """
        levels = STRAY_LEVELS_DB
        weights = 10 ** (np.minimum(levels + 24, 0) / 40) * 10 ** (-np.maximum(levels + 15, 0) / 10)
        prior = np.append(_SHARE_WITHOUT, (1 - _SHARE_WITHOUT) * weights / weights.sum())
        if self.stray_paths_db is None:
            return prior
        return _near(prior, np.append(-math.inf, levels), max(self.stray_paths_db, levels[0]))

    def wander_prior(self) -> Floats:
        """The probability of each of `WANDERS`. A few percent is usual."""
        return _prior_for(WANDERS, 0.02, self.gain_wander)

    def jitter_prior(self) -> Floats:
        """The probability of each of `JITTERS`. A tenth of a degree is usual."""
        return _prior_for(JITTERS, math.radians(0.1), self.angle_jitter)


def same_room(signal_paths: float, lo_paths: float) -> float:
    """Both horns stand in one room. This is the log of the odds that the signal's paths are so weak."""
    if lo_paths <= signal_paths:
        return 0.0
    below_db = 10 * math.log10(lo_paths / (signal_paths + 1e-30))
    return math.log(
        _HORNS_UNLIKE + (1 - _HORNS_UNLIKE) * math.exp(-((below_db / _STATED_WITHIN_DB) ** 2) / 2)
    )


def _prior_for(sizes: Floats, usual: float, stated: float | None) -> Floats:
    """Falls slowly below the usual size, and fast above twice that. The first size is zero."""
    ratios = sizes[1:] / usual
    weights = np.sqrt(np.minimum(ratios, 1)) / np.maximum(ratios / 2, 1) ** 2
    prior = np.append(_SHARE_WITHOUT, (1 - _SHARE_WITHOUT) * weights / weights.sum())
    if stated is None:
        return prior
    levels_db = 20 * np.log10(sizes + 1e-12)
    return _near(prior, levels_db, min(20 * math.log10(stated + 1e-12), levels_db[-1]))


def _near(prior: Floats, levels_db: Floats, stated_db: float) -> Floats:
    squares = ((levels_db - stated_db) / _STATED_WITHIN_DB) ** 2
    weights = np.exp((squares.min() - squares) / 2)
    return np.asarray(_TRUST_IN_STATED * weights / weights.sum() + (1 - _TRUST_IN_STATED) * prior)

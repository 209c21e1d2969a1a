"""Corrects beat amplitudes for noise bias, and finds the beam's angle, for the tune-up experiments."""

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.theory.arrays import Floats
from labctl.analysis.tuning.tune_readings import CLIPS, NoResult, Readings, scans

CLEAR_BEAT_SIGMAS = 6


def amplitudes(rows: Readings, averages: int) -> Floats:
    """Return the beat amplitudes with the noise power of both quadratures subtracted."""
    return np.asarray(np.sqrt(np.maximum(rows["amplitude"] ** 2 - 2 * averages * rows["sigma"] ** 2, 0)))


def is_clear(rows: Readings, averages: int) -> NDArray[np.bool_]:
    return np.asarray(amplitudes(rows, averages) > CLEAR_BEAT_SIGMAS * rows["sigma"] * averages**0.25)


def require_beat(readings: Readings, stage: str, averages: int) -> Readings:
    """The last scan of a stage, if it shows the beat."""
    rows = next(reversed(scans(readings, stage)), readings[:0])
    if not is_clear(rows, averages).any():
        raise NoResult(
            CLIPS
            if len(readings) and readings["clipped"].all()
            else "No beat stands out of the noise. Check the signal horn and the lock point; or raise "
            "signal.power or instruments.digitizer.window, or give the beam's --angle."
        )
    return rows


def beam_angle(rows: Readings) -> float:
    """The top of a parabola through the points on the main lobe, or else the highest point."""
    angles, heights = rows["lo_angle"], rows["amplitude"]
    best, upper = float(angles[heights.argmax()]), heights > heights.max() / 2
    if len(np.unique(angles[upper])) < 3:
        return best
    curve, slope, _ = np.polyfit(angles[upper] - best, heights[upper], 2)
    return float(np.clip(best - slope / (2 * curve), angles.min(), angles.max())) if curve < 0 else best


def beam_warnings(readings: Readings, angle: float) -> list[str]:
    searched = readings["lo_angle"][readings["stage"] == "beam"]
    if searched.size and min(angle - searched.min(), searched.max() - angle) < 0.1:
        return [f"The beat is highest at {angle:.1f} deg, where the search ends. Move --start or --stop out."]
    return []

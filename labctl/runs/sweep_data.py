"""What the events of a sweep mean: columns with units, patterns for the fit, and the expected curve."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.errors import InputError
from labctl.analysis.pattern import Pattern

if TYPE_CHECKING:
    from labctl.runs.run import Run

COLUMNS = {
    "lo_angle": "lo_angle_deg",
    "amplitude": "amplitude_v",
    "sigma": "sigma_v",
    "snr": "snr_db",
    "dc": "dc_v",
    "frequency": "beat_frequency_hz",
    "time": "time_s",
    "signal_angle": "signal_horn_deg",
}
GAIN_CHANGE_SIGMAS = 4


def columns(run: "Run", stream: str = "primary") -> dict[str, NDArray[Any]]:
    """The readings under names that do not depend on the devices."""
    table, fields = run.table(stream), run.metadata.get("fields", {})
    if not table:
        raise InputError(f"{run.folder} has no points. If it was cut short, go on with `labctl resume`.")
    if fields.get("amplitude") not in table:
        raise InputError(f"{run.folder} was not taken with a plan of labctl. Export its .jsonl instead.")
    named = {column: table[fields[name]] for name, column in COLUMNS.items() if fields.get(name) in table}
    count = len(table["point"])
    flagged = (table["fault"] != "") | ~np.isfinite(named["amplitude_v"])
    flagged |= table.get(fields.get("clipped"), np.zeros(count)).astype(bool)
    return named | {
        "averages": np.full(count, _averages(run)),
        "flagged": flagged,
        "simulated": np.full(count, run.simulated),
        "point": table["point"],
    }


def patterns(run: "Run") -> list[Pattern]:
    if "angles" not in run.metadata:
        raise InputError(f"{run.folder} is a run of {run.plan}, not a sweep of the angle. Name a sweep.")
    data = columns(run)
    pattern = Pattern(
        angle_deg=data["lo_angle_deg"],
        value=data["amplitude_v"],
        unit="V",
        sigma=data.get("sigma_v"),
        averages=_averages(run),
        flagged=data["flagged"],
        source=run.folder.name,
        simulated=run.simulated,
        assumptions=tuple(gain_warnings(run)),
    )
    return [pattern]


def theory(run: "Run") -> tuple[NDArray[np.float64], NDArray[np.float64]] | None:
    from labctl.analysis.theory.aperture import beat_amplitude
    from labctl.analysis.theory.photocurrent import photocurrent

    data, receiver, gain = columns(run), run.bench.receiver(), run.bench.detector.gain
    if gain == "auto":  # not known, so the measured DC level sets the scale
        if "dc_v" not in data or not (level := float(np.median(data["dc_v"]))) > 0:
            return None
        gain = level / photocurrent(receiver).harmonics[0].real
    angles = np.linspace(data["lo_angle_deg"].min(), data["lo_angle_deg"].max(), 721)
    return angles, gain * beat_amplitude(receiver, lo_angle=np.radians(angles))


def gain_changes(run: "Run") -> list[tuple[float, float]]:
    """For each resume: the reference angle's amplitude over what it was before, and its sigma."""
    if not (run.events("resume_check") and run.points):
        return []
    before, after = columns(run), columns(run, "resume_check")
    changes = []
    for row, point in enumerate(after["point"]):
        for first in np.flatnonzero((before["point"] == point) & (before["amplitude_v"] > 0))[:1]:
            ratio = after["amplitude_v"][row] / before["amplitude_v"][first]
            sigmas = (after["sigma_v"][row], ratio * before["sigma_v"][first]) if "sigma_v" in after else ()
            changes.append((float(ratio), math.hypot(*sigmas) / float(before["amplitude_v"][first])))
    return changes


def gain_warnings(run: "Run") -> list[str]:
    return [
        f"The gain changed by {100 * (ratio - 1):+.1f} +/- {100 * sigma:.1f} % before the run was resumed. "
        "The points are stored as measured, so the pattern has a step. Sweep again before you publish it."
        for ratio, sigma in gain_changes(run)
        if abs(ratio - 1) > GAIN_CHANGE_SIGMAS * sigma
    ]


def _averages(run: "Run") -> int:
    key = run.metadata["fields"].get("averages")
    settings = (
        c["data"] for p in run.parts for d in p.descriptors.values() for c in d["configuration"].values()
    )
    return int(next((data[key] for data in settings if key in data), 1))
